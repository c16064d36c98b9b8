const Driver = require('couchbase-steward');
const { assert, couchbase, failure, ownServer, SHORT, test } = require('../helpers');

test('the bucket is described as it was set up', async (t) => {
  const { cluster } = await ownServer(t, {
    bucketName: 'shop',
    nodes: 2,
    replicas: 1,
    maxTtl: 60,
    minimumDurability: 'majority',
  });
  const settings = await cluster.buckets().getBucket('shop');
  assert.deepEqual(
    [settings.name, settings.numReplicas, settings.maxExpiry, settings.minimumDurabilityLevel],
    ['shop', 1, 60, couchbase.DurabilityLevel.Majority],
  );
  assert.deepEqual(await cluster.buckets().getAllBuckets(), [settings]);
  await assert.rejects(cluster.buckets().getBucket('other'), { name: 'BucketNotFoundError' });
});

test('scopes and collections are created, listed and dropped', async (t) => {
  const { bucket } = await ownServer(t, { collections: ['shop.orders'] });
  const [manager, items] = [bucket.collections(), bucket.scope('app').collection('items')];
  const listed = async () =>
    (await manager.getAllScopes()).flatMap((scope) =>
      scope.collections.map(({ name }) => `${scope.name}.${name}`),
    );
  await manager.createScope('app');
  await manager.createCollection('items', 'app');
  await items.upsert('k', 1);
  assert.deepEqual(await listed(), ['_default._default', 'shop.orders', 'app.items']);
  for (const [call, name] of [
    [() => manager.createScope('app'), 'ScopeExistsError'],
    [() => manager.createScope('_bad'), 'InvalidArgumentError'],
    [() => manager.createCollection('items', 'app'), 'CollectionExistsError'],
    [() => manager.createCollection('items', 'none'), 'ScopeNotFoundError'],
    [() => manager.dropCollection('none', 'app'), 'CollectionNotFoundError'],
    [() => manager.dropScope('none'), 'ScopeNotFoundError'],
  ]) {
    await assert.rejects(call, { name });
  }
  await manager.dropCollection('items', 'app');
  await manager.createCollection('items', 'app');
  await assert.rejects(items.get('k'), { name: 'DocumentNotFoundError' });
  await manager.dropScope('app');
  assert.deepEqual(await listed(), ['_default._default', 'shop.orders']);
});

test('a collection’s maxTTL replaces the bucket’s', async (t) => {
  const { bucket } = await ownServer(t, { maxTtl: 100 });
  const lifetimes = [];
  for (const maxExpiry of [0, 500, -1]) {
    await bucket.collections().createCollection(`c${maxExpiry}`, '_default', { maxExpiry });
    await bucket.collection(`c${maxExpiry}`).upsert('k', 1);
    const { expiryTime } = await bucket.collection(`c${maxExpiry}`).get('k', { withExpiry: true });
    lifetimes.push(expiryTime && Math.round((expiryTime - Date.now() / 1000) / 100) * 100);
  }
  assert.deepEqual(lifetimes, [100, 500, 0]);
  assert.deepEqual(
    (await bucket.collections().getAllScopes())[0].collections.map(({ maxExpiry }) => maxExpiry),
    [0, 0, 500, -1],
  );
});

test('index DDL succeeds and is listed, and what is lacking is never reported as missing', async (t) => {
  const { cluster, server } = await ownServer(t, { collections: ['app.users'] });
  await cluster.queryIndexes().createPrimaryIndex(server.bucketName);
  await cluster.queryIndexes().createIndex(server.bucketName, 'by_name', ['name']);
  await cluster.query('create index if not exists old on `default`.app.users(lower(a, b), c) where c > 1');
  await cluster
    .queryIndexes()
    .watchIndexes(server.bucketName, ['by_name', 'old'], 5000, { watchPrimary: true });
  await cluster.queryIndexes().buildDeferredIndexes(server.bucketName);
  await cluster.queryIndexes().dropIndex(server.bucketName, 'by_name');
  await cluster.queryIndexes().dropPrimaryIndex(server.bucketName);
  assert.deepEqual(
    (await cluster.queryIndexes().getAllIndexes(server.bucketName)).map((index) => [
      index.name,
      index.collectionName,
      index.indexKey,
      index.condition,
    ]),
    [['old', 'users', ['lower(a, b)', 'c'], 'c > 1']],
  );
  assert.deepEqual((await cluster.query('BUILD INDEX ON `default`(by_name)')).rows, []);
  for (const call of [
    () => cluster.users().getUser('someone'),
    () => cluster.query('DELETE FROM `default`'),
  ]) {
    const { name, cause } = await failure(call());
    assert.deepEqual(
      [name, /onHttp/.test(cause.http_body)],
      ['InternalServerFailureError', true],
      String(call),
    );
  }
});

for (const [version, code] of [
  ['7.2.0', 11],
  ['7.6.2', 11],
  ['8.0.0', undefined],
]) {
  test(`on ${version}, the library copes with a locked document`, async (t) => {
    const { collection } = await ownServer(t, { versions: [version] });
    const [driver, quick] = [Driver.create(collection), { timeout: SHORT }];
    await driver.upsert('k', { n: 1 });
    const { cas } = await driver.getAndLock('k');
    for (const read of [
      () => driver.mapGet('k', 'n', quick),
      () => driver.get('k', { ...quick, withExpiry: true }),
    ])
      assert.equal(
        await read().then(
          () => undefined,
          (error) => error.code,
        ),
        code,
      );
    const updating = driver.update('k', ({ n }) => ({ n: n + 1 }), { atomicLock: true });
    await driver.unlock('k', cas);
    assert.deepEqual((await updating).value, { n: 2 });
    await assert.rejects(driver.unlock('k', cas, quick), { code: 11 });
  });
}

test('a broken migration fails, and one that allows for what exists changes nothing', async (t) => {
  const { cluster, bucket } = await ownServer(t, { collections: ['app.users'] });
  const [all, users] = [cluster.queryIndexes(), bucket.scope('app').collection('users').queryIndexes()];
  await users.createIndex('by_name', ['name']);
  await all.createPrimaryIndex('default');
  for (const [name, call] of [
    ['IndexExistsError', () => users.createIndex('by_name', ['other'])],
    ['IndexExistsError', () => all.createPrimaryIndex('default')],
    ['IndexExistsError', () => cluster.query('CREATE INDEX by_name ON `default`.app.users(other)')],
    ['IndexNotFoundError', () => all.dropIndex('default', 'by_name')],
    ['IndexNotFoundError', () => users.dropPrimaryIndex()],
    ['IndexNotFoundError', () => cluster.query('ALTER INDEX none ON `default` WITH {}')],
    [
      'ScopeNotFoundError',
      () => all.createPrimaryIndex('default', { scopeName: 'none', collectionName: 'users' }),
    ],
    // The SDK's own reading of "keyspace not found".
    [
      'BucketNotFoundError',
      () => all.createPrimaryIndex('default', { scopeName: 'app', collectionName: 'none' }),
    ],
    ['BucketNotFoundError', () => all.createPrimaryIndex('none')],
  ]) {
    await assert.rejects(call(), { name }, String(call));
  }
  await users.createIndex('by_name', ['other'], { ignoreIfExists: true });
  await cluster.query('CREATE INDEX by_name IF NOT EXISTS ON `default`.app.users(other)');
  await users.dropIndex('none', { ignoreIfNotExists: true });
  await cluster.query('DROP INDEX none IF EXISTS ON `default`');
  const listed = async () =>
    (await users.getAllIndexes()).map(({ indexKey, state }) => `${indexKey} ${state}`);
  await users.createIndex('later', ['age'], { deferred: true });
  assert.deepEqual(await listed(), ['`name` online', '`age` deferred']);
  await users.buildDeferredIndexes();
  assert.deepEqual(await listed(), ['`name` online', '`age` online']);
  await bucket.collections().dropCollection('users', 'app');
  await bucket.collections().createCollection('users', 'app');
  assert.deepEqual(await listed(), []);
});
