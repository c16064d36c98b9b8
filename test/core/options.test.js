// No option is dropped without a word.
const Driver = require('couchbase-steward');
const { wrap } = require('couchbase-steward/couchnode');
const { assert, couchbase, failure, ownCluster, SHORT, sleep, test, useCluster } = require('../helpers');

const db = useCluster();
const driver = (options) => Driver.create(db.collection, options);
const add = (n = 0) => ({ action: 'upsert', value: n + 1 });
const lifetimeOf = async (key) => Math.round(((await db.expiryOf(key)) - Date.now() / 1000) / 100) * 100;

test('atomic honours write options on the call, and saveOptions wins', async () => {
  const key = db.key();
  await driver().atomic(key, add, { expiry: 600 });
  assert.equal(await lifetimeOf(key), 600);
  await driver().atomic(key, add, { expiry: 600, saveOptions: { expiry: 900 } });
  assert.equal(await lifetimeOf(key), 900);
  await driver({ preserveExpiry: true }).atomic(key, add, { expiry: 300, saveOptions: {} });
  assert.equal(await lifetimeOf(key), 300);
});

test('the driver’s durability is the default of every write, and the call’s replaces it', async (t) => {
  // What `persist_to` is sent as depends on the bucket's replicas.
  const { server, collection } = await ownCluster(t, { replicas: 0 });
  const [key, levels, durable] = ['k', [], Driver.create(collection, { durabilityLevel: 1 })];
  server.observe(({ request }) => request.op !== 'get' && levels.push(request.durabilityLevel));
  const levelsOf = async (call) => (await call(), [...new Set(levels.splice(0))]);
  for (const call of [
    (options) => durable.upsert(key, 1, options),
    (options) => durable.counter(key, 1, options),
    (options) => durable.touch(key, 60, options),
    (options) => durable.atomic(key, add, options),
    (options) =>
      durable.atomic(key, add, { durabilityLevel: 3, saveOptions: options ?? { durabilityLevel: 1 } }),
    (options) => wrap(durable).upsert({ [key]: [1, 2] }, options),
    (options) => durable.queuePop(key, options),
    (options) => durable.removeMany([key], options),
    async (options) =>
      (await new Driver.Landlord({ store: durable, ...options }).lease({ [key]: 1 })).cancel(),
  ]) {
    for (const [options, level] of [
      [undefined, 1],
      [{ durabilityLevel: 'none' }, 0],
      [{ persist_to: 1 }, 2],
    ]) {
      if (/queuePop/.test(call)) await collection.upsert(key, [1]).then(() => levels.pop());
      assert.deepEqual(await levelsOf(() => call(options)), [level], String(call));
    }
  }
  const plain = Driver.create(collection);
  await Promise.all([plain.atomic(key, add), plain.atomic(key, add, { durabilityLevel: 3 })]);
  assert.deepEqual(levels, [0, 3]);
});

test('the driver’s timeout and transcoder are defaults', async (t) => {
  const transcoder = {
    encode: (value) => [Buffer.from(`<${value}`), 0x04000004],
    decode: (bytes) => String(bytes).slice(1),
  };
  const [key, own] = [db.key(), driver({ timeout: 4321, transcoder })];
  const spies = ['get', 'insert', 'replace', 'touch'].map((method) => t.mock.method(db.collection, method));
  await own.insert(key, 'a');
  await own.atomic(key, (value) => ({ action: 'upsert', value: `${value}b` }));
  await own.touchMany([key], 60);
  assert.equal((await wrap(own).get(key)).results[key], 'ab');
  const timeouts = () => spies.flatMap(({ mock }) => mock.calls.map((call) => call.arguments.at(-1).timeout));
  assert.deepEqual(new Set(timeouts()), new Set([4321]));
  assert.equal(
    (await own.get(key, { timeout: 5000, transcoder: new couchbase.DefaultTranscoder() })).value,
    '<ab',
  );
  assert.ok(timeouts().includes(5000));
});

for (const [call, value, lifetime] of [
  [(key, cas) => driver().counter(key, 2, { cas, initial: 1 }), 7, 600],
  [(key, cas) => driver().counter(key, -9, { cas }), 0, 600],
  [(key, cas) => driver().touch(key, 900, { cas }), 5, 900],
  [(key, cas) => driver().getAndTouch(key, 900, { cas }), 5, 900],
  [(key, cas) => driver().atomic(key, add, { cas, expiry: 900 }), 6, 900],
  [(key, cas) => driver().atomic(key, add, { atomicLock: true, saveOptions: { cas, expiry: 900 } }), 6, 900],
]) {
  test(`a guard is honoured by ${call}`, async () => {
    const key = await db.seed(4);
    const stale = await db.casOf(key);
    await db.collection.upsert(key, 5, { expiry: 600 });
    const cas = await db.casOf(key);
    const error = await failure(call(key, stale));
    assert.deepEqual([error.code, Driver.isCasMismatch(error), await db.casOf(key)], [12, true, cas]);
    await assert.rejects(call(db.key(), cas), { code: 13 });
    await call(key, cas);
    assert.deepEqual([await db.read(key), await lifetimeOf(key)], [value, lifetime]);
    await call(key, (await db.collection.getAndLock(key, 5)).cas);
    assert.equal(await db.isLocked(key), false);
  });
}

test('a guard is honoured by key, and by a call that loses the race after its read', async () => {
  const [key, text] = [await db.seed(5), await db.seed('five')];
  const cas = { [key]: '12345' };
  assert.equal((await driver().touchMany([key], 60, { cas })).errors.get(key).code, 12);
  for (const call of [
    (w) => w.counter(key, 1, { cas }),
    (w) => w.touch(key, 60, { cas }),
    (w) => w.getAndTouch(key, 60, { cas }),
  ])
    assert.equal((await failure(call(wrap(db.collection)))).errors[key].casFailure, true);
  await assert.rejects(driver().counter(text, 1, { cas: await db.casOf(text) }), { code: 3 });

  const beaten = (n) => db.collection.upsert(key, 9).then(() => add(n));
  assert.ok(Driver.isCasMismatch(await failure(driver().atomic(key, beaten, { cas: await db.casOf(key) }))));
  const [shared, options] = [driver(), { cas: await db.casOf(key) }];
  const twice = await Promise.allSettled([
    shared.atomic(key, add, options),
    shared.atomic(key, add, options),
  ]);
  assert.deepEqual([twice[1].reason.code, await db.read(key)], [12, 10]);
});

test('every request that a call makes gets the call’s options', async (t) => {
  const parentSpan = db.collection.observabilityInstruments?.tracer.requestSpan('request') ?? {};
  const options = { parentSpan, timeout: 9876 };
  const methods = ['get', 'getAndLock', 'unlock', 'lookupIn', 'insert', 'replace', 'remove', 'mutateIn'];
  const [key, indexed] = [await db.seed(1), db.key()];
  const spies = methods.map((method) => t.mock.method(db.collection, method));
  const index = new Driver.UniqueIndex({ store: db.collection, name: 'options', fields: { id: String } });

  await driver().get(key, { ...options, withExpiry: true });
  await driver().unlock(key, (await driver().getAndLock(key, options)).cas, options);
  await driver().atomic(key, () => ({ action: 'noop' }), { ...options, atomicLock: true });
  await driver().update(key, (n) => n + 1, { ...options, saveOptions: { expiry: 60 } });
  const { cas } = await driver().update(key, (n) => n + 1, { ...options, idempotencyKey: 'a' });
  await driver().touch(key, 60, { ...options, cas });
  await index.insert(indexed, [db.key()], options);
  await index.update(indexed, () => [db.key()], options);
  await index.remove(indexed, options);

  const optionsSent = ({ mock }) => mock.calls.map((call) => call.arguments.at(-1));
  const hasThem = (sent) => sent.timeout === options.timeout && sent.parentSpan === parentSpan;
  assert.deepEqual(
    spies.map((spy, at) => [methods[at], new Set(optionsSent(spy).map(hasThem))]),
    methods.map((method) => [method, new Set([true])]),
  );
});

test('a guard that cannot be honoured is refused', async () => {
  const [key, cas] = [db.key(), '12345'];
  for (const call of [
    driver().insert(key, 1, { cas }),
    driver().insertMany({ [key]: 1 }, { cas: { [key]: cas } }),
    driver().mutateIn(key, [couchbase.MutateInSpec.upsert('a', 1)], { cas, insert: true }),
    driver().getAndLock(key, { cas }),
    wrap(db.collection).insert({ [key]: 1 }, { cas }),
  ].map(failure)) {
    assert.match((await call).message, /^cas must be left out/);
  }
  assert.equal(await db.read(key), undefined);
});

test('a misspelled option gets one warning that names the option, and other keys none', async (t) => {
  const warnings = [];
  const listener = ({ message }) => warnings.push(message.match(/"\w+"/g).join(' '));
  process.on('warning', listener);
  t.after(() => process.off('warning', listener));
  const landlord = new Driver.Landlord({ store: db.collection, ttl: 1000 });
  await (await landlord.lease({ [db.key()]: 1 }, { ttl: 1000 })).confirm();
  await driver({ bucket: 'x', ttl: 5 }).upsert(db.key(), 1, {
    virtuals: true,
    exp: 1,
    expiry: 60,
    timeout: SHORT * 9,
  });
  for (let n = 0; n < 2; n++) {
    await driver().upsert(db.key(), 1, { ttl: 60 });
    await driver().atomic(db.key(), add, { retries: 3, saveOptions: { persistTo: 1 } });
    await landlord.lease({ [db.key()]: 1 }, { expiry: 60 });
  }
  await sleep(0);
  assert.deepEqual(warnings, [
    '"ttl" "expiry"',
    '"retries" "atomicRetryTimes"',
    '"persistTo" "persist_to"',
    '"expiry" "ttl"',
  ]);
});

test('an expiry in the wrong unit is explained', async () => {
  for (const expiry of [14 * 86_400_000, new Date(3600)])
    await assert.rejects(driver().upsert(db.key(), 1, { expiry }), {
      name: 'RangeError',
      message: /milliseconds.*seconds|seconds.*milliseconds/,
    });
});

test('keys may come in any iterable, and an integer finds its result', async () => {
  const [key, id] = [await db.seed('a'), Date.now()];
  await driver().upsert(id, 'b', { expiry: 60 });
  for (const keys of [() => new Set([key, id]), () => [key, id].values()]) {
    assert.equal((await driver().get(keys())).length, 2);
    assert.deepEqual((await wrap(db.collection).get(keys())).results, { [key]: 'a', [id]: 'b' });
    assert.equal(Object.keys(await driver().getMulti(keys())).length, 2);
    const { results, errors } = await driver().getMany(keys());
    assert.deepEqual([results.get(id).value, results.has(`${id}`), errors], ['b', true, new Map()]);
  }
  assert.equal((await driver().insertMany(new Map([[id, 1]]))).errors.get(id).code, 12);
  for (const keys of ['ab', Buffer.from('ab')]) await assert.rejects(driver().getMany(keys), TypeError);
});

test('a bad value among several is reported with its key', async () => {
  const [good, key] = db.keys(2);
  for (const bad of [undefined, 1n]) {
    const documents = { [good]: 1, [key]: bad };
    for (const call of [
      () => driver().upsertMany(documents),
      () => wrap(db.collection).insert(documents),
      () => new Driver.Landlord({ store: db.collection }).lease(documents),
    ]) {
      await assert.rejects(call, { name: 'TypeError', key, message: new RegExp(key) });
    }
  }
  assert.equal(await db.read(good), undefined);
});
