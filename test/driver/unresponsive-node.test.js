const Driver = require('couchbase-steward');
const { assert, failure, keysByNode, ownCluster, ownServer, SHORT, test, times } = require('../helpers');

const SILENT = { lose: 'request', times: Infinity };
const documents = (keys) => new Map(keys.map((key) => [key, 1]));

async function withSilent(t, nodes, count) {
  const db = await ownServer(t, { nodes: 4 });
  const byNode = await keysByNode(db, count);
  await Driver.create(db.collection).upsertMany(documents(byNode.flat()));
  for (const node of nodes) db.server.fault({ node, ...SILENT });
  const on = (isSilent) => byNode.filter((_, node) => nodes.includes(node) === isSilent).flat();
  return { ...db, driver: Driver.create(db.collection), silent: on(true), healthy: on(false) };
}

for (const [concurrency, count] of [
  [1, 16],
  [3, 40],
  [64, 600],
  [512, 3000],
]) {
  test(`at concurrency ${concurrency}, an unresponsive node fails its own keys alone, in any order`, async (t) => {
    const { driver, silent, healthy } = await withSilent(t, [0], count);
    const options = { concurrency, timeout: count > 1000 ? 1000 : SHORT };
    const calls = [[...silent, ...healthy], [...silent, ...healthy].sort()].flatMap((keys) => [
      () => driver.getMany(keys, options),
      () => driver.upsertMany(documents(keys), options),
    ]);
    for (const call of calls) {
      const { results, errors } = await call();
      assert.deepEqual([...results.keys()].sort(), healthy.toSorted());
      assert.deepEqual([...errors].filter(([, { code }]) => code === 23).length, silent.length);
    }
  });
}

test('one healthy key is found behind hundreds on three unresponsive nodes', async (t) => {
  const { driver, silent, healthy } = await withSilent(t, [0, 1, 2], 600);
  const { results } = await driver.getMany([...silent, healthy[0]], { concurrency: 2, timeout: SHORT });
  assert.deepEqual([...results.keys()], [healthy[0]]);
});

test('a lease rolls back every key on a healthy node', async (t) => {
  const { server, collection } = await ownCluster(t, { nodes: 3 });
  const byNode = await keysByNode({ server, collection }, 24);
  const landlord = new Driver.Landlord({ store: collection, concurrency: 2, timeout: SHORT, ttl: 60_000 });
  const lease = await landlord.lease(documents(byNode.flat()));
  server.fault({ node: 0, ...SILENT });
  assert.deepEqual((await failure(lease.cancel())).orphans, byNode[0]);
  server.clearFaults();
  const left = await Driver.create(collection).get(byNode.flat());
  assert.deepEqual(
    left.map(({ key }) => key),
    byNode[0],
  );
});

for (const [what, op, mostSent] of [
  ['the cluster is gone', undefined, (concurrency) => concurrency],
  ['reads are answered and no write is', 'upsert', (concurrency) => concurrency + 1024],
]) {
  for (const concurrency of [1, 100]) {
    test(`when ${what}, a call at concurrency ${concurrency} ends, and tells unsent keys apart`, async (t) => {
      const { server, collection } = await ownCluster(t, { nodes: 3 });
      // Counted at the SDK, because a busy server may not have read the last requests when they time out.
      const upsert = t.mock.method(collection, 'upsert');
      server.fault({ op, ...SILENT });
      const keys = times(5000, (n) => `key-${n}`);
      const { errors } = await Driver.create(collection).upsertMany(documents(keys), {
        concurrency,
        timeout: 500,
      });
      const sent = new Set(upsert.mock.calls.map((call) => call.arguments[0]));
      assert.ok(sent.size <= mostSent(concurrency), `${sent.size} were sent`);
      assert.equal(new Set(errors.values()).size, keys.length);
      for (const [key, error] of errors) {
        assert.deepEqual(
          [error.name, error.code, Driver.mayHaveApplied(error), Driver.isUnavailableError(error)],
          sent.has(key) ? ['AmbiguousTimeoutError', 23, true, true] : ['NotSentError', 23, false, true],
        );
      }
    });
  }
}

test('an abort during the probing sends no further key', async (t) => {
  const { server, collection } = await ownServer(t);
  const controller = new AbortController();
  server.fault(({ op }) => (op === 'lookupIn' ? void controller.abort('stop') : SILENT));
  const options = { concurrency: 1, timeout: SHORT, signal: controller.signal };
  assert.equal(await failure(Driver.create(collection).upsertMany({ a: 1, b: 1, c: 1 }, options)), 'stop');
  assert.equal(server.stats.requests.upsert, 1);
});

test('the probing does not wait behind a durable write that is pending', async (t) => {
  const { server, collection } = await ownCluster(t);
  const driver = Driver.create(collection);
  const release = await server.hold('persistence');
  const pending = driver.upsert('durable', 1, { durabilityLevel: 'majorityAndPersistActive' });
  server.fault({ key: 'a', lose: 'request' });
  const { errors } = await driver.getMany(['a', 'b', 'c'], { concurrency: 1, timeout: SHORT * 2 });
  await release();
  await pending;
  assert.deepEqual([...errors.keys()], ['a']);
});
