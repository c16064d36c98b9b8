const { once } = require('node:events');
const { Landlord } = require('couchbase-steward');
const { assert, bothStyles, failure, serverTest, sleep, test, useCluster } = require('../helpers');

const db = useCluster();
const landlord = (options) => new Landlord({ store: db.collection, ttl: 1000, ...options });
const untilAborted = (lease, signal) => once(signal, 'abort');

bothStyles('it confirms on return and gives the result', async (call) => {
  const key = db.key();
  assert.equal(await call(landlord(), 'withLease', { [key]: 1 }, (lease) => lease.documents.size), 1);
  assert.equal(await db.expiryOf(key), 0);
});

bothStyles('it cancels on a throw, and does not run the work after a collision', async (call) => {
  const [key, own] = [db.key(), new Error('mine')];
  assert.equal(await failure(call(landlord(), 'withLease', { [key]: 1 }, () => assert.fail(own))), own);
  assert.equal(await db.read(key), undefined);
  await assert.rejects(call(landlord(), 'withLease', { [await db.seed(1)]: 1 }, assert.fail), {
    name: 'CollisionError',
  });
  await assert.rejects(call(landlord(), 'withLease', { [key]: 1 }, 'work'), { message: /^work must be/ });
});

serverTest('a failed cancel does not hide the error of the work', async () => {
  const own = new Error('mine');
  db.server.fault({ op: 'remove', reply: 'internal' });
  assert.equal(await failure(landlord().withLease({ [db.key()]: 1 }, () => Promise.reject(own))), own);
});

test('it renews while the work outlasts the TTL', async () => {
  const key = db.key();
  await landlord().withLease({ [key]: 1 }, () => sleep(2200));
  assert.deepEqual([await db.read(key), await db.expiryOf(key)], [1, 0]);
});

test('a lost key aborts the signal, and work that returns all the same is not confirmed', async () => {
  const [key, other] = db.keys(2);
  const work = (lease, signal) => db.collection.upsert(key, 'theirs').then(() => untilAborted(lease, signal));
  await assert.rejects(landlord().withLease({ [key]: 1, [other]: 1 }, work), { name: 'ExpiredError' });
  assert.deepEqual([await db.read(key), await db.read(other)], ['theirs', undefined]);
});

test('after maxDuration the lease runs out and the signal aborts', async () => {
  const key = db.key();
  await assert.rejects(landlord().withLease({ [key]: 1 }, untilAborted, { maxDuration: 10 }), {
    message: /ran out/,
  });
  assert.equal(await db.read(key), undefined);
});

test('the caller’s signal reaches the work', async () => {
  const [key, controller] = [db.key(), new AbortController()];
  const work = (lease, signal) => (setImmediate(() => controller.abort('stop')), untilAborted(lease, signal));
  assert.equal(
    await failure(landlord().withLease({ [key]: 1 }, work, { signal: controller.signal })),
    'stop',
  );
  assert.equal(await db.read(key), undefined);
});

test('work may confirm or cancel the lease itself', async () => {
  for (const [method, stored] of [
    ['confirm', 1],
    ['cancel', undefined],
  ]) {
    const key = db.key();
    const work = (lease, signal) =>
      lease[method]()
        .then(() => sleep(400))
        .then(() => signal.aborted);
    assert.deepEqual([await landlord().withLease({ [key]: 1 }, work), await db.read(key)], [false, stored]);
  }
});
