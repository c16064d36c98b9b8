// Several nodes, through the plain SDK.
const { startServer } = require('couchbase-steward/testing');
const {
  assert,
  connect,
  couchbase,
  failure,
  keysByNode,
  ownServer,
  SHORT,
  sleep,
  test,
} = require('../helpers');

const { Majority, MajorityAndPersistOnMaster, PersistToMajority } = couchbase.DurabilityLevel;

async function threeNodes(t, options) {
  const db = await ownServer(t, { nodes: 3, replicas: 1, ...options });
  const read = (key) =>
    db.collection.get(key).then(
      ({ content }) => content,
      ({ name }) => name,
    );
  return { ...db, read, keys: await keysByNode(db, 90) };
}

const MISSING = 'DocumentNotFoundError';
const isPending = async (promise) => (await Promise.race([promise, sleep(50, 'pending')])) === 'pending';

test('keys are spread over the nodes, and a fault can hit one node alone', async (t) => {
  const { server, collection, keys } = await threeNodes(t);
  assert.deepEqual(
    keys.map(({ length }) => length > 15),
    [true, true, true],
  );
  server.fault({ node: 1, reply: 'busy', times: Infinity });
  const outcomes = await Promise.allSettled(keys.map(([key]) => collection.upsert(key, 1)));
  assert.deepEqual(
    outcomes.map(({ status }) => status),
    ['fulfilled', 'rejected', 'fulfilled'],
  );
});

test('a replica lags while replication is held, and shows no lock', async (t) => {
  const { server, collection } = await threeNodes(t);
  const copies = async () =>
    (await collection.getAllReplicas('k')).sort((a, b) => a.isReplica - b.isReplica).map((c) => c.content);
  const { cas } = await collection.upsert('k', 1);
  const release = server.hold('replication');
  await collection.getAndLock('k', 5).then((locked) => collection.replace('k', 2, locked));
  await collection.upsert('k', 3);
  assert.deepEqual(await copies(), [3, 1]);
  const replica = (await collection.getAllReplicas('k')).find(({ isReplica }) => isReplica);
  assert.equal(String(replica.cas), String(cas));
  release();
  assert.deepEqual(await copies(), [3, 3]);
});

test('a failover keeps what was replicated, and loses the rest and the locks', async (t) => {
  const { server, collection, read, keys } = await threeNodes(t);
  const [[elsewhere], [changed, created, removed, touched, locked]] = keys;
  for (const key of [changed, removed, locked]) await collection.upsert(key, 'old');
  await collection.upsert(touched, 'old', { expiry: 5 });
  server.hold('replication');
  for (const key of [changed, created, elsewhere]) await collection.upsert(key, 'new');
  await collection.remove(removed);
  await collection.touch(touched, 0);
  await collection.getAndLock(locked, 30);
  server.failover(1);
  server.advance(7000);
  await collection.upsert(locked, 'free');
  assert.deepEqual(await Promise.all([changed, created, removed, touched, locked, elsewhere].map(read)), [
    'old',
    MISSING,
    'old',
    MISSING,
    'free',
    'new',
  ]);
});

test('durability counts the live copies', async (t) => {
  const durable = { durabilityLevel: Majority };
  const { server, collection, keys } = await threeNodes(t);
  await Promise.all(keys.map(([key]) => collection.upsert(key, 1, durable)));
  server.failover(1);
  for (const [key] of keys.slice(0, 2))
    await assert.rejects(collection.upsert(key, 2, durable), { name: 'DurabilityImpossibleError' });
  await collection.upsert(keys[2][0], 2, durable);

  const spare = await threeNodes(t, { replicas: 2 });
  spare.server.failover(1);
  await Promise.all(spare.keys.map(([key]) => spare.collection.upsert(key, 1, durable)));
});

for (const [durabilityLevel, waitsFor] of [
  [Majority, [true, false, false]],
  [MajorityAndPersistOnMaster, [true, true, false]],
  [PersistToMajority, [true, true, true]],
]) {
  test(`${durabilityLevel} waits for its copies and no others`, async (t) => {
    const { server, collection, keys } = await threeNodes(t);
    const waited = [];
    for (const hold of [['replication'], ['persistence', 0], ['persistence', 1]]) {
      const release = server.hold(...hold);
      const write = collection.upsert(keys[0][0], 1, { durabilityLevel });
      waited.push(waitsFor[waited.length] ? await isPending(write) : !(await write));
      release();
      await write;
    }
    assert.deepEqual(waited, waitsFor);
  });
}

test('a pending write is unseen, turns writers away, and is dropped at its timeout', async (t) => {
  const { server, collection, read } = await threeNodes(t);
  const release = server.hold('replication');
  const write = failure(collection.insert('k', 1, { durabilityLevel: Majority, timeout: 1500 }));
  // On the writer's own connection, `exists` would wait for the write.
  const other = await connect(server);
  t.after(() => other.cluster.close());
  assert.deepEqual([await read('k'), (await other.collection.exists('k')).exists], [MISSING, false]);
  const { context } = await failure(collection.insert('k', 2, { timeout: SHORT }));
  assert.deepEqual(context.retry_reasons, ['key_value_sync_write_in_progress']);
  assert.match((await write).name, /Ambiguous/);
  release();
  assert.equal(await read('k'), MISSING);
});

test('a write that is pending at a failover is ambiguous, and survives if the replica had it', async (t) => {
  for (const [held, stored] of [
    ['replication', MISSING],
    ['persistence', 1],
  ]) {
    const { server, collection, read, keys } = await threeNodes(t);
    const [key] = keys[1];
    server.hold(held);
    const write = failure(collection.insert(key, 1, { durabilityLevel: PersistToMajority }));
    await read(key);
    server.failover(1);
    assert.deepEqual([(await write).name, await read(key)], ['DurabilityAmbiguousError', stored]);
  }
});

test('a minimum durability upgrades a store, which outlasts the client, but not a touch', async (t) => {
  const { server, collection, read } = await threeNodes(t, { minimumDurability: 'majority' });
  await collection.upsert('touched', 1);
  const release = server.hold('replication');
  await collection.touch('touched', 60);
  await assert.rejects(collection.upsert('k', 1, { timeout: SHORT }), { name: 'AmbiguousTimeoutError' });
  assert.equal(await read('k'), MISSING);
  release();
  assert.equal(await read('k'), 1);
});

test('before 7.6, unlocking what is not locked is a temporary failure', async (t) => {
  const { collection } = await ownServer(t, { versions: ['7.2.0-0000-enterprise'] });
  await collection.upsert('k', 1);
  const { cas } = await collection.getAndLock('k', 5);
  await collection.unlock('k', cas);
  assert.equal(String((await collection.get('k')).cas), String(cas));
  const { context } = await failure(collection.unlock('k', cas, { timeout: SHORT }));
  assert.deepEqual(context.retry_reasons, ['key_value_temporary_failure']);
});

test('mistakes about nodes are reported', async (t) => {
  for (const options of [{ nodes: 0 }, { nodes: 1.5 }, { replicas: -1 }])
    await assert.rejects(startServer(options), RangeError);
  await assert.rejects(startServer({ minimumDurability: 'most' }), TypeError);
  const { server } = await ownServer(t, { nodes: 2 });
  assert.throws(() => server.fault({ node: 2, reply: 'busy' }), TypeError);
  assert.throws(() => server.hold('replicas'), TypeError);
  assert.throws(() => server.failover(2), RangeError);
  server.failover(0);
  assert.throws(() => server.failover(1), /last node/);
});
