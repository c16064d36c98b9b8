const { startServer } = require('couchbase-steward/testing');
const { assert, connect, couchbase, failure, gate, ownServer, SHORT, test, times } = require('../helpers');

const { DurabilityLevel } = couchbase;

test('it listens on loopback and checks the login', async (t) => {
  const { server } = await ownServer(t, { username: 'a,b=c', password: 'secret', bucketName: 'b' });
  assert.match(server.connectionString, /^couchbase:\/\/127\.0\.0\.1:\d+$/);
  for (const wrong of [{ password: 'wrong' }, { username: 'wrong' }]) {
    await assert.rejects(connect({ ...server, ...wrong }), { name: 'AuthenticationFailureError' });
  }
});

test('collections keep their documents apart', async (t) => {
  const { bucket, collection } = await ownServer(t, { collections: times(130, (n) => `shop.c${n}`) });
  const last = bucket.scope('shop').collection('c129');
  await last.upsert('k', 1);
  assert.equal((await last.get('k')).content, 1);
  await assert.rejects(collection.get('k'), { name: 'DocumentNotFoundError' });
  await assert.rejects(last.get('k'.repeat(247)), { name: 'InvalidArgumentError' });
  await assert.rejects(bucket.scope('other').collection('c1').get('k'), { name: 'ScopeNotFoundError' });
});

test('durable writes succeed on one node, unless the bucket wants a replica', async (t) => {
  const durable = { durabilityLevel: DurabilityLevel.Majority };
  const alone = await ownServer(t);
  await alone.collection.upsert('k', 1, durable);
  await alone.collection.upsert('k', 1, { durabilityPersistTo: 1 });
  const { collection } = await ownServer(t, { replicas: 1 });
  await assert.rejects(collection.upsert('k', 1, durable), { name: 'DurabilityImpossibleError' });
  assert.equal((await collection.exists('k')).exists, false);
});

test('maxTTL caps a document that asks for no expiry', async (t) => {
  const { server, collection } = await ownServer(t, { maxTtl: 60 });
  await collection.upsert('k', 1, { expiry: 5 });
  await collection.touch('k', 0);
  server.advance(30_000);
  assert.equal((await collection.exists('k')).exists, true);
  server.advance(32_000);
  assert.equal((await collection.exists('k')).exists, false);
});

for (const [effect, name, applied] of [
  [{ reply: 'busy' }, 'TemporaryFailureError', false],
  [{ reply: 'nomem' }, 'TemporaryFailureError', false],
  [{ reply: 'tmpfail', times: Infinity }, 'AmbiguousTimeoutError', false],
  [{ lose: 'request' }, 'AmbiguousTimeoutError', false],
  [{ lose: 'reply' }, 'AmbiguousTimeoutError', true],
  [{ disconnect: 'before' }, 'RequestCanceledError', false],
  [{ disconnect: 'after' }, 'RequestCanceledError', true],
]) {
  test(`the fault ${JSON.stringify(effect)} gives ${name}`, async (t) => {
    const { server, collection } = await ownServer(t);
    server.fault({ op: 'upsert', key: 'a', ...effect });
    await collection.upsert('other', 1);
    assert.equal((await failure(collection.upsert('a', 1, { timeout: SHORT }))).name, name);
    assert.equal((await collection.exists('a')).exists, applied);
  });
}

test('a delayed request is overtaken, and a fault hits only so many times', async (t) => {
  const { server, collection } = await ownServer(t);
  const delay = gate();
  const fault = server.fault({ key: /^a/, delay });
  const slow = collection.upsert('a', 'slow');
  await fault.reached;
  await collection.upsert('a', 'fast');
  delay.open();
  await slow;
  assert.equal((await collection.get('a')).content, 'slow');
  assert.equal(fault.hits, 1);
});

test('stats count requests by operation and the most in flight', async (t) => {
  const { server, collection } = await ownServer(t, { latency: 100 });
  server.resetStats();
  await Promise.all(times(5, (n) => collection.upsert(`k${n}`, n)));
  await collection.get('k0');
  const { requests, total, maxInFlight } = server.stats;
  assert.deepEqual([requests.upsert, requests.get, requests.remove, total, maxInFlight], [5, 1, 0, 6, 5]);
});

test('without a handler, a query is refused', async (t) => {
  const { cluster } = await ownServer(t);
  await assert.rejects(
    cluster.query('SELECT 1'),
    ({ name, cause }) => name === 'InternalServerFailureError' && /onHttp/.test(cause.first_error_message),
  );
});

test('mistakes in set-up are reported', async (t) => {
  await assert.rejects(startServer({ collections: ['orders'] }), TypeError);
  await assert.rejects(startServer({ latency: -1 }), RangeError);
  const { server } = await ownServer(t);
  for (const fault of [{ op: 'set', reply: 'busy' }, { reply: 'bussy' }, { op: 'get' }, { drop: true }]) {
    assert.throws(() => server.fault(fault), TypeError);
  }
  assert.throws(() => server.advance(-1), RangeError);
});
