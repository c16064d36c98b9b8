const Driver = require('couchbase-steward');
const {
  assert,
  bothStyles,
  callbackArguments,
  couchbase,
  failure,
  ownServer,
  serverTest,
  SHORT,
  test,
  useCluster,
} = require('../helpers');

const db = useCluster();
const driver = (options) => Driver.create(db.collection, options);

test('a driver wraps a collection or a bucket, and keeps a copy of its options', async () => {
  const { create, Driver: Named } = Driver;
  const options = Object.freeze({ tempRetryTimes: 2, missing: undefined, keyPrefix: 'odm' });
  const key = await db.seed(1);
  for (const made of [create(db.bucket, options), new Named(db.collection, options)]) {
    assert.ok(made instanceof Driver);
    assert.equal(made.bucket, db.bucket);
    assert.equal((await made.get(key)).value, 1);
    assert.deepEqual(made.OPERATIONS, { UPSERT: 'upsert', REMOVE: 'remove', NOOP: 'noop' });
    assert.equal(made.OPERATIONS, Driver.OPERATIONS);
    const { tempRetryTimes, tempRetryInterval, retryTemporaryErrors, atomicLock, missing, keyPrefix } =
      made.config;
    assert.deepEqual(
      [tempRetryTimes, tempRetryInterval, retryTemporaryErrors, atomicLock, missing, keyPrefix],
      [2, 50, false, false, true, 'odm'],
    );
  }
});

test('anything else is refused with advice', () => {
  const sdk2Bucket = { get() {}, getMulti() {}, insert() {}, replace() {}, remove() {} };
  for (const target of [undefined, 'default', {}, sdk2Bucket, db.cluster, db.bucket.defaultScope()]) {
    assert.throws(() => Driver.create(target), {
      name: 'TypeError',
      message: /Collection or Bucket of Couchbase SDK 4/,
    });
  }
});

bothStyles('get gives a plain result, and nothing for a miss or a blank key', async (call) => {
  const key = await db.seed({ a: 1 });
  const result = await call(driver(), 'get', key);
  assert.deepEqual(result, { key, value: { a: 1 }, content: { a: 1 }, cas: result.cas });
  assert.equal(String(result.cas), await db.casOf(key));
  for (const missing of [db.key(), null, undefined, '']) {
    assert.equal(await call(driver(), 'get', missing), undefined);
    assert.equal(await call(driver(), 'remove', missing), undefined);
  }
});

test('on a miss, the callback gets neither error nor result', async () => {
  assert.deepEqual(await callbackArguments(driver(), 'get', db.key()), [null, undefined]);
});

test('SDK 4 options pass through', async () => {
  const key = await db.seed({ a: 1, b: 2 }, { expiry: 600 });
  const result = await driver().get(key, Object.freeze({ project: ['a'], withExpiry: true, unknown: 1 }));
  assert.deepEqual([result.value, result.expiryTime], [{ a: 1 }, await db.expiryOf(key)]);
  const transcoder = {
    encode: (text) => [Buffer.from(text.toUpperCase()), 7],
    decode: (bytes, flags) => `${bytes}/${flags}`,
  };
  await driver().upsert(key, 'x', { transcoder, preserveExpiry: true });
  assert.equal((await driver().get(key, { transcoder })).value, 'X/7');
  assert.equal(await db.expiryOf(key), result.expiryTime);
});

bothStyles('insert, replace, upsert and remove', async (call) => {
  const key = db.key();
  await assert.rejects(call(driver(), 'replace', key, 1), { name: 'DocumentNotFoundError', code: 13 });
  const first = await call(driver(), 'insert', key, 1);
  assert.deepEqual([first.key, String(first.cas)], [key, await db.casOf(key)]);
  const taken = await failure(call(driver(), 'insert', key, 2));
  assert.ok(taken instanceof couchbase.DocumentExistsError);
  assert.equal(taken.code, 12);
  await call(driver(), 'replace', key, 3, { cas: first.cas });
  await assert.rejects(call(driver(), 'remove', key, { cas: first.cas }), {
    name: 'CasMismatchError',
    code: 12,
  });
  await call(driver(), 'upsert', key, 4);
  assert.equal(await db.read(key), 4);
  assert.equal((await call(driver(), 'remove', key)).key, key);
  assert.equal(await db.read(key), undefined);
});

bothStyles('upsert honours a CAS', async (call) => {
  const key = await db.seed(1);
  const { cas } = await driver().get(key);
  await call(driver(), 'upsert', key, 2, { cas });
  await assert.rejects(call(driver(), 'upsert', key, 3, { cas }), { code: 12 });
  await assert.rejects(call(driver(), 'upsert', db.key(), 3, { cas }), { code: 13 });
  assert.equal(await db.read(key), 2);
});

bothStyles('locks, and the codes that SDK 2 gave around them', async (call) => {
  const key = await db.seed(1);
  assert.equal(await call(driver(), 'getAndLock', db.key()), undefined);
  const { value, cas } = await call(driver(), 'getAndLock', key, { lockTime: 30 });
  assert.equal(value, 1);
  await assert.rejects(call(driver(), 'getAndLock', key, { timeout: SHORT }), { code: 11 });
  await assert.rejects(call(driver(), 'upsert', key, 2, { timeout: SHORT }), { code: 12 });
  await assert.rejects(call(driver(), 'unlock', key, '12345'), { code: 11 });
  await call(driver(), 'unlock', key, cas);
  assert.equal(await db.isLocked(key), false);
});

bothStyles('touch and getAndTouch set the expiry', async (call) => {
  const key = await db.seed('v');
  await call(driver(), 'touch', key, 600);
  assert.ok((await db.expiryOf(key)) > 0);
  assert.equal((await call(driver(), 'getAndTouch', key, 0)).value, 'v');
  assert.equal(await db.expiryOf(key), 0);
  for (const method of ['touch', 'getAndTouch'])
    await assert.rejects(call(driver(), method, db.key(), 1), { code: 13 });
});

serverTest('a durable touch rewrites the same bytes, since SDK 4 would drop the durability', async (t) => {
  const key = await db.seed('123');
  const levels = [];
  t.after(db.server.observe(({ request }) => levels.push([request.op, request.durabilityLevel])));
  await driver().touch(key, 600, { durabilityLevel: couchbase.DurabilityLevel.Majority });
  assert.deepEqual(levels, [
    ['get', 0],
    ['replace', 1],
  ]);
  assert.equal(await db.read(key), '123');
  assert.ok((await db.expiryOf(key)) > 0);
});

bothStyles('counter takes a signed delta, and a new one holds initial', async (call) => {
  const key = db.key();
  await assert.rejects(call(driver(), 'counter', key, 1), { code: 13 });
  assert.equal((await call(driver(), 'counter', key, 5, { initial: 0 })).value, 0);
  assert.equal((await call(driver(), 'counter', key, 5)).value, 5);
  const { value, cas } = await call(driver(), 'counter', key, -2);
  assert.deepEqual([value, String(cas)], [3, await db.casOf(key)]);
  await assert.rejects(call(driver(), 'counter', await db.seed('text'), 1), { code: 3 });
});

bothStyles('append and prepend', async (call) => {
  const key = await db.seed('b');
  const { cas } = await call(driver(), 'append', key, 'c');
  await call(driver(), 'prepend', key, Buffer.from('a'), { cas });
  await assert.rejects(call(driver(), 'append', key, 'd', { cas }), { code: 12 });
  await assert.rejects(call(driver(), 'prepend', db.key(), 'd'), { code: 13 });
  assert.equal(await db.read(key), 'abc');
});

bothStyles('getReplica reads a copy, and tells a miss', async (call) => {
  assert.equal((await call(driver(), 'getReplica', await db.seed('v'))).value, 'v');
  await assert.rejects(call(driver(), 'getReplica', db.key()), { code: 13 });
});

test('an oversized value fails with code 4 and disturbs no other request', async () => {
  const key = await db.seed(1);
  const [error] = await Promise.all([
    failure(driver().upsert(key, Buffer.alloc(31 * 1024 * 1024))),
    driver().counter(key, 1),
  ]);
  assert.deepEqual([error.name, error.code, await db.read(key)], ['ValueTooLargeError', 4, 2]);
});

serverTest('a timeout has code 23 and is no miss', async () => {
  db.server.fault({ op: 'get', lose: 'request' });
  await assert.rejects(driver().get(db.key(), { timeout: SHORT }), {
    name: 'UnambiguousTimeoutError',
    code: 23,
  });
});

bothStyles('getServerVersion gives the lowest version, compared numerically', async (call, t) => {
  assert.match(await call(driver(), 'getServerVersion'), /^\d+\.\d+\.\d+$/);
  const { bucket } = await ownServer(t, {
    versions: ['10.0.0-1-enterprise', '7.10.1-22-community', '7.6.2-3721-enterprise'],
  });
  assert.equal(await call(Driver.create(bucket), 'getServerVersion'), '7.6.2');
});

test('getServerVersion copes with sparse pages, refusals and timeouts', async (t) => {
  const { server, bucket } = await ownServer(t, {}, { timeouts: { managementTimeout: 1000 } });
  const version = () => Driver.create(bucket).getServerVersion();
  server.onHttp(({ path }) => (path === '/pools' ? undefined : { body: { nodes: [{}] } }));
  assert.equal(await version(), '7.6.0');
  server.onHttp(() => ({ status: 403, body: {} }));
  await assert.rejects(version(), /status 403/);
  server.onHttp(() => new Promise(() => {}));
  await assert.rejects(version(), { code: 23 });
});

test('the predicates take SDK 4 errors and SDK 2 codes, and nothing else', async () => {
  const { isKeyNotFound, isTemporaryError } = Driver;
  const miss = await failure(db.collection.get(db.key()));
  const coded = (code) => Object.assign(new Error('old'), { code });
  assert.deepEqual([miss, coded(13), coded(11)].map(isKeyNotFound), [true, true, false]);
  assert.deepEqual([miss, coded(13), coded(11)].map(isTemporaryError), [false, false, true]);
  for (const other of [undefined, null, 13, 11, 'key not found', {}, new Error('x')]) {
    assert.deepEqual([isKeyNotFound(other), isTemporaryError(other)], [false, false]);
  }
});

serverTest(
  'isUnavailableError finds an outage in the cause of our own errors, and no outage in a refusal',
  async () => {
    const [landlord, taken] = [
      new Driver.Landlord({ store: db.collection, timeout: SHORT }),
      await db.seed(1),
    ];
    const refusals = [
      driver().insert(taken, 1),
      driver().touch(db.key(), 1),
      landlord.lease({ [taken]: 1 }),
      driver().get({}),
    ];
    assert.deepEqual((await Promise.all(refusals.map(failure))).map(Driver.isUnavailableError), [
      false,
      false,
      false,
      false,
    ]);
    db.server.fault({ lose: 'request', times: 3 });
    const outages = [
      driver().get(taken, { timeout: SHORT }),
      driver().get([taken], { timeout: SHORT }),
      landlord.lease({ [taken]: 1 }),
    ];
    assert.deepEqual((await Promise.all(outages.map(failure))).map(Driver.isUnavailableError), [
      true,
      true,
      true,
    ]);
  },
);
