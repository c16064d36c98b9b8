const { once } = require('node:events');
const { startServer } = require('couchbase-steward/testing');
const { assert, connect, couchbase, ownCluster, ownServer, test, warningsDuring } = require('../helpers');

test('buckets keep their own documents, and share the clock, the nodes and a reset', async (t) => {
  const { server, cluster } = await ownServer(t, {
    buckets: ['shop', 'sessions'],
    collections: ['a.b'],
    nodes: 2,
    replicas: 1,
  });
  const both = ['shop', 'sessions'].map((name) => cluster.bucket(name).scope('a').collection('b'));
  const values = () =>
    Promise.all(
      both.map((each) =>
        each.get('k').then(
          ({ content }) => content,
          () => undefined,
        ),
      ),
    );
  const write = (options) => Promise.all(both.map((each, n) => each.upsert('k', n, options)));
  assert.deepEqual(
    [server.bucketName, (await cluster.buckets().getAllBuckets()).map(({ name }) => name)],
    ['shop', ['shop', 'sessions']],
  );
  await write({ expiry: 5 });
  server.failover(0);
  assert.deepEqual(await values(), [0, 1]);
  server.advance(7000);
  assert.deepEqual(await values(), [undefined, undefined]);
  await write();
  await cluster.buckets().flushBucket('shop');
  assert.deepEqual(await values(), [undefined, 1]);
  server.reset();
  assert.deepEqual(await values(), [undefined, undefined]);
});

test('a bucket is created, changed and dropped', async (t) => {
  const { server, cluster } = await ownServer(t);
  const [buckets, settings] = [
    cluster.buckets(),
    { name: 'new', ramQuotaMB: 128, numReplicas: 0, maxExpiry: 60, compressionMode: 'active' },
  ];
  await buckets.createBucket(settings);
  const listed = await buckets.getBucket('new');
  assert.deepEqual({ ...listed }, { ...listed, ...settings, flushEnabled: false });
  const collection = cluster.bucket('new').defaultCollection();
  await collection.upsert('k', 1);
  assert.ok((await collection.get('k', { withExpiry: true })).expiryTime > 0);
  await assert.rejects(buckets.createBucket(settings), { name: 'BucketExistsError' });
  await assert.rejects(buckets.createBucket({ name: 'a b', ramQuotaMB: 100 }), {
    name: 'InvalidArgumentError',
  });
  await assert.rejects(buckets.flushBucket('new'), { name: 'BucketNotFlushableError' });
  await buckets.updateBucket({ ...listed, flushEnabled: true });
  await buckets.flushBucket('new');

  await collection.upsert('k', 1);
  await buckets.dropBucket('new');
  for (const method of ['getBucket', 'dropBucket'])
    await assert.rejects(buckets[method]('new'), { name: 'BucketNotFoundError' });
  await assert.rejects(collection.get('k', { timeout: 200 }), ({ name }) => name !== 'DocumentNotFoundError');
  await buckets.createBucket({ ...settings, bucketType: 'ephemeral' });
  const again = await connect({ ...server, bucketName: 'new' });
  t.after(() => again.cluster.close());
  for (const each of [collection, again.collection])
    await assert.rejects(each.get('k'), { name: 'DocumentNotFoundError' });
  await assert.rejects(collection.upsert('k', 1, { durabilityLevel: 'persistToMajority' }), {
    name: 'DurabilityLevelNotAvailableError',
  });
});

test('an unknown bucket is reported as one', async (t) => {
  const { cluster } = await ownCluster(t);
  const collection = cluster.bucket('none').defaultCollection();
  // The SDK lets a request that was made while it opened the bucket time out.
  await assert.rejects(collection.get('k', { timeout: 500 }));
  await assert.rejects(collection.get('k'), { name: 'BucketNotFoundError' });
});

test('an unknown option gives a warning, and a bad one is refused', async () => {
  const warnings = await warningsDuring('STEWARD_UNKNOWN_OPTION', async () =>
    (await startServer({ bucket: 'shop' })).stop(),
  );
  assert.deepEqual(
    warnings.map(({ message }) => /no option 'bucket'/.test(message)),
    [true],
  );
  await assert.rejects(startServer({ buckets: 'shop' }), { name: 'TypeError', message: /^buckets must be/ });
});

test('a client that wants TLS gets a warning', async (t) => {
  const [{ server }, warned] = [await ownServer(t), once(process, 'warning')];
  const timeouts = { bootstrapTimeout: 300, connectTimeout: 300 };
  await assert.rejects(
    couchbase.connect(server.connectionString.replace(':', 's:'), { ...server, timeouts }),
  );
  assert.match((await warned)[0].message, /no TLS/);
});

test('a lookup reaches the replicas, which may be behind', async (t) => {
  const { server, collection } = await ownCluster(t, { nodes: 3, replicas: 2 });
  const specs = [couchbase.LookupInSpec.get('n'), couchbase.LookupInSpec.get('none')];
  await collection.upsert('k', { n: 1 }, { durabilityReplicateTo: 2 });
  await server.hold('replication');
  await collection.upsert('k', { n: 2 });
  const copies = (await collection.lookupInAllReplicas('k', specs)).map(
    ({ isReplica, content }) => `${isReplica} ${content[0].value} ${content[1].error.name}`,
  );
  assert.deepEqual(copies.sort(), [
    'false 2 PathNotFoundError',
    'true 1 PathNotFoundError',
    'true 1 PathNotFoundError',
  ]);
  assert.ok((await collection.lookupInAnyReplica('k', specs)).content[0].value);
  await assert.rejects(collection.lookupInAnyReplica('none', specs), { name: 'DocumentUnretrievableError' });
});
