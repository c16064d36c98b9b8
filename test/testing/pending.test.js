// What a key answers while a durable write is pending on it, through the plain SDK.
const { assert, couchbase, keysByNode, ownCluster, SHORT, sleep, test, times } = require('../helpers');

const { MutateInSpec: Change, StoreSemantics } = couchbase;
const DURABLE = { durabilityLevel: 1, timeout: 30_000 };
const [OK, WAIT, MISS, STALE] = ['ok', 'wait', 'DocumentNotFoundError', 'CasMismatchError'];
const _ = undefined;
const mutate = (path, storeSemantics) => (c, k, o) =>
  c.mutateIn(k, [Change.upsert(path, 2)], { ...o, storeSemantics });

// prettier-ignore
const TABLE = {
  //                no document  with a CAS  live  right CAS  wrong CAS
  get:            [[MISS, _,    OK,   _,    _],     (c, k, o) => c.get(k, o)],
  insert:         [[WAIT, _,    WAIT, _,    _],     (c, k, o) => c.insert(k, 2, o)],
  upsert:         [[WAIT, _,    WAIT, _,    _],     (c, k, o) => c.upsert(k, 2, o)],
  touch:          [[WAIT, _,    WAIT, _,    _],     (c, k, o) => c.touch(k, 0, o)],
  getAndTouch:    [[WAIT, _,    WAIT, _,    _],     (c, k, o) => c.getAndTouch(k, 9, o)],
  getAndLock:     [[WAIT, _,    WAIT, _,    _],     (c, k, o) => c.getAndLock(k, 9, o)],
  unlock:         [[_,    WAIT, _,    WAIT, WAIT],  (c, k, o) => c.unlock(k, o.cas, o)],
  replace:        [[MISS, WAIT, WAIT, WAIT, WAIT],  (c, k, o) => c.replace(k, 2, o)],
  append:         [[MISS, MISS, WAIT, WAIT, STALE], (c, k, o) => c.binary().append(k, '0', o)],
  remove:         [[MISS, MISS, WAIT, WAIT, STALE], (c, k, o) => c.remove(k, o)],
  mutateIn:       [[MISS, MISS, WAIT, WAIT, STALE], mutate('')],
  'mutateIn/bad': [[MISS, MISS, 'PathMismatchError', _, STALE], mutate('a.b')],
  'mutateIn/any': [[WAIT, _,    WAIT, _,    _],     mutate('', StoreSemantics.Upsert)],
  'mutateIn/new': [[WAIT, _,    'DocumentExistsError', _, _], mutate('', StoreSemantics.Insert)],
  increment:      [[MISS, _,    WAIT, _,    _],     (c, k, o) => c.binary().increment(k, 1, o)],
  'increment/new': [[WAIT, _,   WAIT, _,    _],     (c, k, o) => c.binary().increment(k, 1, { ...o, initial: 1 })],
};

const summarise = (promise) =>
  promise.then(
    () => OK,
    (error) =>
      /sync_write_in_progress/.test((error.context ?? error.cause).retry_reasons) ? WAIT : error.name,
  );

test('each command in each state', async (t) => {
  const { server, collection } = await ownCluster(t, { nodes: 2, replicas: 1 });
  const { cas } = await collection.upsert('live', 1);
  await collection.upsert('expired', 1, { expiry: 1 });
  await collection.upsert('text', 'one');
  await collection.upsert('locked', 1);
  const lock = await collection.getAndLock('locked', 30);
  const release = await server.hold('replication');
  const writes = ['none', 'expired', 'live', 'text'].map((key) => collection.upsert(key, 2, DURABLE));
  writes.push(collection.replace('locked', 2, { ...DURABLE, cas: lock.cas }));
  while ((await summarise(collection.get('expired'))) === OK) await sleep(100);

  for (const missing of ['none', 'expired']) {
    const states = [[missing], [missing, cas], ['live'], ['live', cas], ['live', '12345']];
    const rows = Object.entries(TABLE).map(async ([name, [expected, send]]) => {
      const cells = states.map(
        ([key, cas], at) => expected[at] && summarise(send(collection, key, { cas, timeout: SHORT * 2 })),
      );
      assert.deepEqual(await Promise.all(cells), expected, `${name}, ${missing}`);
    });
    await Promise.all(rows);
  }
  assert.equal(await summarise(collection.binary().increment('text', 1)), 'DeltaInvalidError');
  assert.equal(await summarise(collection.remove('locked', { cas: lock.cas })), STALE);
  await release();
  await Promise.all(writes);
});

for (const [what, count, send, isStalled] of [
  ['exists', 1, (c) => c.exists('other'), true],
  ['a lookup', 1, (c) => c.lookupIn('other', [couchbase.LookupInSpec.get('')]), false],
  ['a get', 30, (c) => c.get('other'), false],
  ['a get', 32, (c) => c.get('other'), true],
]) {
  test(`${what} behind ${count} of them ${isStalled ? 'stalls' : 'does not stall'} the connection`, async (t) => {
    const { server, collection } = await ownCluster(t);
    const release = await server.hold('persistence');
    const requests = times(count, (n) => collection.upsert(`k${n}`, 1, { ...DURABLE, durabilityLevel: 2 }));
    await sleep(100);
    requests.push(summarise(send(collection)));
    await sleep(50);
    const read = await summarise(collection.get('later', { timeout: SHORT * 2 }));
    await release();
    await Promise.all(requests);
    assert.equal(read, isStalled ? 'UnambiguousTimeoutError' : MISS);
  });
}

test('one that timed out comes back in a failover, if the replica has it and has not heard that it was dropped', async (t) => {
  const db = await ownCluster(t, { nodes: 3, replicas: 2 });
  const [{ server, collection }, [[key]]] = [db, await keysByNode(db, 20)];
  const releaseDisks = await server.hold('persistence');
  const write = summarise(collection.insert(key, 1, { durabilityLevel: 3, timeout: 2500 }));
  await sleep(300);
  const release = await server.hold('replication');
  assert.deepEqual(
    [await write, await summarise(collection.replace(key, 2, { cas: '1' }))],
    ['DurabilityAmbiguousError', MISS],
  );
  await releaseDisks();
  await server.failover(0);
  await release();
  assert.equal((await collection.get(key, { timeout: 10_000 })).content, 1);
});
