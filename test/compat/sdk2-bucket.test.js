const { once } = require('node:events');
const Driver = require('couchbase-steward');
const { wrap } = require('couchbase-steward/couchnode');
const { assert, bothStyles, ownServer, test, useCluster } = require('../helpers');

const db = useCluster();
const face = () => Driver.sdk2Bucket(db.bucket);

bothStyles('it gives SDK 2’s results, and a miss is an error', async (call) => {
  const [bucket, key] = [face(), db.key()];
  for (const method of ['get', 'getAndLock', 'remove'])
    await assert.rejects(call(bucket, method, key), { code: 13 });
  await call(bucket, 'insert', key, { list: [] });
  await call(bucket.mutateIn(key).arrayAddUnique('list', 1), 'execute');
  const { value, cas } = await call(bucket, 'getAndLock', key);
  await call(bucket, 'unlock', key, cas);
  assert.deepEqual([value, (await call(bucket, 'get', key)).value], [{ list: [1] }, value]);
  assert.ok((await call(bucket, 'remove', key)).cas);
});

test('it has every method of a driver that SDK 2 had', () => {
  const names = (object) =>
    object ? [...Object.getOwnPropertyNames(object), ...names(Object.getPrototypeOf(object))] : [];
  const lacking = names(Driver.prototype).filter((name) => !(name in face()) && !name.endsWith('Many'));
  assert.deepEqual(lacking.sort(), ['atomic', 'getServerVersion', 'operations', 'update']);
});

test('it has a name, says when it is connected, and disconnects', async (t) => {
  const bucket = Driver.sdk2Bucket((await ownServer(t, { bucketName: 'shop' })).bucket);
  await once(bucket, 'connect');
  assert.deepEqual(
    [bucket.name, bucket._name, bucket.connected, Driver.sdk2Bucket(bucket) === bucket],
    ['shop', 'shop', true, true],
  );
  assert.deepEqual(await Driver.create(bucket).manager().getDesignDocuments(), {});
  await bucket.disconnect();
  assert.equal(bucket.connected, false);
  await assert.rejects(bucket.get('k'), Driver.isUnavailableError);
});

test('everything accepts it and gives it back', async () => {
  const [bucket, key] = [face(), db.key()];
  const users = [
    Driver.create(bucket),
    Driver.create(Driver.create(bucket)),
    new Driver.Landlord({ store: bucket }),
    new Driver.CouchbaseStore({ bucket }),
    wrap(bucket),
  ];
  assert.ok(users.every((user) => user.bucket === bucket));
  assert.equal(await users[0].get(key), undefined);
  await (await users[2].lease({ [key]: 1 })).confirm();
  assert.deepEqual((await users[4].get(key)).results, { [key]: 1 });
});

test('its timeout and transcoder reach the drivers that were made from it', async (t) => {
  const [bucket, key, get] = [face(), await db.seed('text'), t.mock.method(db.collection, 'get')];
  const own = Driver.sdk2Bucket(db.collection);
  const [follower, independent] = [Driver.create(own), Driver.create(own, { timeout: 7000 })];
  assert.equal(bucket.operationTimeout, 2500);
  own.operationTimeout = 9000;
  await own.setTranscoder(null, ({ value }) => value.length);
  const values = await Promise.all(
    [own, follower, independent].map(async (each) => (await each.get(key)).value),
  );
  assert.deepEqual(
    [values, get.mock.calls.map((call) => call.arguments[1].timeout)],
    [
      [4, 4, 4],
      [9000, 9000, 7000],
    ],
  );
  assert.throws(() => (own.operationTimeout = -1), RangeError);
});

test('a driver made from a driver takes its options as defaults', () => {
  const base = Driver.create(db.collection, { concurrency: 3, atomicLock: true });
  const { config, collection } = Driver.create(base, { concurrency: 4 });
  assert.deepEqual([config.concurrency, config.atomicLock, collection === db.collection], [4, true, true]);
});
