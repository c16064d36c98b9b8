// atomicLock against rivals on other connections.
const Driver = require('couchbase-steward');
const { assert, connect, gate, serverTest, sleep, test, times, useCluster } = require('../helpers');

const db = useCluster();
const add = (n) => n + 1;
const locking = (collection = db.collection) =>
  Driver.create(collection, { atomicLock: true, atomicRetryTimes: 5 });

test('8 connections making 25 updates each lose none and fail none', async (t) => {
  const [key, connections] = [await db.seed(0), await Promise.all(times(8, () => connect(db.target)))];
  t.after(() => Promise.all(connections.map(({ cluster }) => cluster.close())));
  const updates = async (driver) => {
    for (let n = 0; n < 25; n++) await driver.update(key, add);
  };
  await Promise.all(connections.map(({ collection }) => updates(locking(collection))));
  assert.equal(await db.read(key), 200);
});

serverTest('it asks again only once the lock is free, and opens the lock that comes late', async (t) => {
  const key = await db.seed(0);
  const { cas } = await db.collection.getAndLock(key, 30);
  const [asked, delay] = [t.mock.method(db.collection, 'getAndLock'), gate()];
  db.server.fault({ op: 'getAndLock', delay });
  const updating = locking().update(key, add);
  while (!(db.requests().get > 3)) await sleep(10);
  assert.equal(asked.mock.callCount(), 1);
  await db.collection.unlock(key, cas);
  assert.equal((await updating).value, 1);

  const { reached } = db.server.fault({ op: 'unlock', delay: 0 });
  delay.open();
  await reached;
  await db.collection.upsert(key, 2);
  assert.ok(asked.mock.calls.every((call) => call.arguments[2].timeout === undefined));
});

serverTest('calls that differ only in their span or their function for waits share a round', async () => {
  const [key, driver] = [await db.seed(0), Driver.create(db.collection)];
  const tracer = db.collection.observabilityInstruments?.tracer;
  await Promise.all(
    times(20, () =>
      driver.update(key, add, {
        parentSpan: tracer?.requestSpan('request') ?? {},
        atomicRetryInterval: () => 1,
      }),
    ),
  );
  assert.deepEqual([db.requests(), await db.read(key)], [{ upsert: 1, get: 1, replace: 1 }, 20]);
});
