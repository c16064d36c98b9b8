// Resetting the server, choosing its port, and running it as a command.
const { once } = require('node:events');
const { startServer } = require('couchbase-steward/testing');
const { bin } = require('../../package.json');
const { assert, connect, failure, gate, keysByNode, ownServer, runNode, SHORT, test } = require('../helpers');
const { serverCommand } = require('../helpers/connect');

const COMMAND = bin['couchbase-test-server'];
const portOf = ({ connectionString }) => Number(connectionString.split(':').at(-1));

test('reset leaves nothing of the last test but the collections', async (t) => {
  const db = await ownServer(t, { nodes: 2, replicas: 1 });
  const [{ server, collection, bucket, cluster }, delay] = [db, gate()];
  await bucket.collections().createCollection('kept', '_default');
  await collection.upsert('old', 1);
  server.fault({ key: 'late', delay });
  await failure(collection.upsert('late', 1, { timeout: SHORT }));
  server.failover(1);
  server.hold('replication');
  server.advance(3_600_000);
  server.fault({ reply: 'busy', times: Infinity });
  server.observe(assert.fail);
  server.onHttp(() => ({ body: { requestID: '1', status: 'success', results: [] } }));

  server.reset();
  delay.open();
  assert.equal(server.stats.total, 0);
  for (const key of ['old', 'late']) assert.equal((await collection.exists(key)).exists, false);
  await bucket.collection('kept').upsert('new', 1, { durabilityLevel: 1, expiry: 60 });
  assert.ok(
    (await bucket.collection('kept').get('new', { withExpiry: true })).expiryTime < Date.now() / 1000 + 100,
  );
  assert.equal((await keysByNode(db, 20)).length, 2);
  await assert.rejects(cluster.query('SELECT 1'));
});

test('it takes a port, and fails cleanly on one that is taken', async (t) => {
  const first = await startServer();
  await assert.rejects(startServer({ port: portOf(first), nodes: 2 }), { code: 'EADDRINUSE' });
  await first.stop();
  assert.equal((await ownServer(t, { port: portOf(first) })).server.connectionString, first.connectionString);
  for (const port of [-1, 1.5, 70_000]) await assert.rejects(startServer({ port }), RangeError);
});

for (const signal of ['SIGINT', 'SIGTERM']) {
  test(`the command prints its connection string, and stops on ${signal} with a client connected`, async (t) => {
    const { child, connectionString } = await serverCommand(
      t,
      '--bucket',
      'shop',
      '--bucket',
      'sessions',
      '--password',
      'secret',
      '--collection',
      'a.b',
    );
    assert.match(connectionString, /^couchbase:\/\/127\.0\.0\.1:\d+$/);
    const { cluster, bucket } = await connect({
      connectionString,
      username: 'Administrator',
      password: 'secret',
      bucketName: 'shop',
    });
    t.after(() => cluster.close());
    for (const each of [bucket, cluster.bucket('sessions')])
      await each.scope('a').collection('b').insert('k', 1);
    child.kill(signal);
    assert.deepEqual(await once(child, 'exit'), [0, null]);
  });
}

test('the command reports bad arguments', async () => {
  for (const [args, message] of [
    [['--port', 'x'], /port must be/],
    [['--host', '0.0.0.0'], /Unknown option/],
  ]) {
    const { code, stderr } = await runNode([COMMAND, ...args]);
    assert.deepEqual([code, message.test(stderr)], [1, true]);
  }
});

test('from another process, a cluster with transactions closes', async (t) => {
  const { cluster, collection } = await connect(await serverCommand(t));
  await cluster.transactions().run((attempt) => attempt.insert(collection, 'k', {}));
  assert.deepEqual((await collection.get('k')).content, {});
  await cluster.close();
});
