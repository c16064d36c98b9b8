// Errors that help, and the things that containers, bundlers and test runners do to a library.
const { runInNewContext } = require('node:vm');
const Driver = require('couchbase-steward');
const { wrap } = require('couchbase-steward/couchnode');
const { assert, couchbase, failure, serverTest, test, useCluster } = require('../helpers');

const db = useCluster();
const driver = (options) => Driver.create(db.collection, options);
const add = (n = 0) => ({ action: 'upsert', value: n + 1 });

test('a failure’s stack shows the function that awaited the call', async () => {
  const key = await db.seed(1);
  const beaten = (n) => db.collection.upsert(key, 1).then(() => add(n));
  for (const call of [
    () => driver().insert(key, 1),
    () => driver().listAppend(db.key(), 1),
    () => driver().atomic(key, beaten, { atomicRetryTimes: 1 }),
    () => driver().atomic(key, () => ({ action: 'misspelt' })),
    () => driver().remove([key], { cas: '12345' }),
    () => wrap(db.collection).replace({ [key]: 1 }, { cas: '12345' }),
    () => new Driver.Landlord({ store: db.collection }).lease({ [key]: 1 }),
    () => driver().insertMany({ [key]: 1 }),
  ]) {
    async function signUp() {
      throw (await call()).errors.get(key);
    }
    const { stack, message } = await failure(signUp());
    assert.ok(stack.includes(message) && /at async signUp .*hosts\.test/.test(stack), `${call}\n${stack}`);
  }
});

test('no stack is taken for a success or a miss, and the caller’s own error is left alone', async (t) => {
  const [key, capture] = [await db.seed(1), t.mock.method(Error, 'captureStackTrace')];
  await driver().get([key, db.key()]);
  await driver().remove(db.key());
  assert.equal(capture.mock.callCount(), 0);
  const own = new TypeError('mine');
  const { stack } = own;
  assert.equal((await failure(driver().atomic(key, () => Promise.reject(own)))).stack, stack);
});

test('isKeyExists and isCasMismatch tell the two meanings of code 12 apart', async () => {
  const key = await db.seed(1);
  const errors = [
    await failure(driver().insert(key, 1)),
    await failure(driver().replace(key, 1, { cas: '12345' })),
    null,
  ];
  assert.deepEqual(
    [errors.map(Driver.isKeyExists), errors.map(Driver.isCasMismatch)],
    [
      [true, false, false],
      [false, true, false],
    ],
  );
});

test('lease errors have codes, and ExpiredError the keys that were lost', async () => {
  const [lost, kept] = db.keys(2);
  const lease = await new Driver.Landlord({ store: db.collection }).lease({ [lost]: 1, [kept]: 1 });
  await db.collection.remove(lost);
  await assert.rejects(lease.confirm(), { code: 'EEXPIRED', keys: [lost] });
  assert.deepEqual(
    ['Collision', 'Cancelled', 'Confirmed', 'Store'].map((name) => new Driver[`${name}Error`]().code),
    ['ECOLLISION', 'ECANCELLED', 'ECONFIRMED', 'ESTORE'],
  );
});

serverTest('errors are recognised after a bundler has renamed their classes', async (t) => {
  for (const [name, value] of Object.entries(couchbase)) {
    if (!(value?.prototype instanceof Error)) continue;
    Object.defineProperty(value, 'name', { value: 'x' });
    t.after(() => Object.defineProperty(value, 'name', { value: name }));
  }
  const key = db.key();
  assert.equal(await driver().get(key), undefined);
  db.server.fault({ op: 'insert', reply: 'busy' });
  await driver({ retryTemporaryErrors: true }).atomic(key, add);
  await assert.rejects(driver().insert(key, 1), { name: 'x', code: 12 });
  await assert.rejects(driver().mapGet(await db.seed({}), 'absent'), { code: 63 });
  await assert.rejects(driver().queuePop(db.key()), { code: 13 });
});

test('a Map and a Date may come from another realm', async () => {
  const key = db.key();
  const [documents, expiry] = runInNewContext('[new Map([[key, 1]]), new Date(Date.now() + 60000)]', { key });
  await driver().upsertMany(documents, { expiry });
  assert.ok((await db.expiryOf(key)) > 0);
  documents.set(key, '12345');
  assert.equal((await driver().removeMany([key], { cas: documents })).errors.get(key).code, 12);
});

test('callbacks and conflicts are served under fake timers', async (t) => {
  const key = await db.seed(1);
  t.mock.timers.enable({ apis: ['setTimeout', 'setImmediate'] });
  let runs = 0;
  const beatenOnce = async (n) => (runs++ || (await db.collection.upsert(key, 10)), add(n));
  const result = await new Promise((done) =>
    driver().atomic(key, beatenOnce, (error, stored) => done(stored)),
  );
  assert.equal(result.value, 11);
});

const deep = (target) =>
  new Proxy(target, {
    get(object, name, receiver) {
      const value = Reflect.get(object, name, receiver);
      return typeof value === 'object' && value ? deep(value) : value;
    },
  });

for (const [kind, proxied] of Object.entries({ plain: (target) => new Proxy(target, {}), deep })) {
  test(`everything works behind a ${kind} proxy`, async () => {
    const [key, list, leased, behind] = [...db.keys(3), proxied(driver())];
    await behind.atomic(key, add);
    await behind.listAppend(list, 1, { createList: true });
    assert.equal((await behind.getMulti([key]))[key].value, 1);
    assert.deepEqual((await proxied(wrap(behind)).get(list)).results, { [list]: [1] });
    const lease = proxied(await proxied(new Driver.Landlord({ store: behind })).lease({ [leased]: 1 }));
    await lease.confirm();
    assert.equal(lease.isConfirmed, true);
    await proxied(new Driver.CouchbaseStore({ bucket: behind })).remove([leased]);
    assert.equal(await db.read(leased), undefined);
    const bucket = Driver.sdk2Bucket(db.collection);
    Object.assign(proxied(bucket), { operationTimeout: 700, viewTimeout: 800 });
    assert.deepEqual([bucket.operationTimeout, proxied(bucket).viewTimeout], [700, 800]);
  });
}
