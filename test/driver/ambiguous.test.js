// A write is called refused only when that is known.
const Driver = require('couchbase-steward');
const { wrap } = require('couchbase-steward/couchnode');
const {
  assert,
  couchbase,
  failure,
  gate,
  ownServer,
  serverTest,
  SHORT,
  sleep,
  test,
  useCluster,
} = require('../helpers');

const db = useCluster();
const driver = (options) => Driver.create(db.collection, options);
const quick = { timeout: SHORT };
const classify = (error) => [error.code, Driver.mayHaveApplied(error), Driver.isTemporaryError(error)];
const push = (list = []) => ({ action: 'upsert', value: [...list, 'job'] });

/** By the operation on the wire; each gets a key that holds 1, and says whether it is safe to repeat. */
const WRITES = [
  ['replace', false, (d, key, cas) => d.replace(key, 2, { ...quick, cas })],
  ['remove', false, (d, key, cas) => d.remove(key, { ...quick, cas })],
  ['increment', false, (d, key) => d.counter(key, 1, quick)],
  ['append', false, (d, key) => d.append(key, '0', quick)],
  ['mutateIn', false, (d, key) => d.mutateIn(key, [couchbase.MutateInSpec.upsert('', 2)], quick)],
  ['upsert', true, (d, key) => d.upsert(key, 2, quick)],
];

for (const [op, isRepeatable, call] of WRITES) {
  for (const reply of ['locked', 'tmpfail']) {
    serverTest(`${op} that is refused as ${reply} and then lands unanswered is ambiguous`, async () => {
      const key = await db.seed(1);
      const cas = await db.casOf(key);
      db.server.fault({ op, reply });
      db.server.fault({ op, lose: 'reply' });
      const isTemporary = isRepeatable && reply === 'tmpfail';
      assert.deepEqual(classify(await failure(call(driver(), key, cas))), [
        isTemporary ? 11 : 23,
        true,
        isTemporary,
      ]);
      assert.notEqual(await db.read(key), 1);
    });
  }

  test(`${op} on a document that stays locked is refused`, async () => {
    const key = await db.seed(1);
    const cas = await db.casOf(key);
    await db.collection.getAndLock(key, 30);
    for (const each of [driver(), driver({ retryTemporaryErrors: true, tempRetryTimes: 2 })])
      assert.deepEqual(classify(await failure(call(each, key, cas))), [12, false, true]);
  });
}

serverTest('a lock that no read can confirm gives neither 12 nor casFailure', async () => {
  const [landed, unread] = [await db.seed(1), await db.seed(1)];
  await db.collection.getAndLock(unread, 30);
  db.server.fault({ op: 'replace', key: landed, reply: 'locked' });
  db.server.fault({ op: 'replace', key: landed, lose: 'reply' });
  db.server.fault({ op: 'get', key: unread, lose: 'request' });
  const { errors } = await failure(wrap(db.collection).replace({ [landed]: 2, [unread]: 2 }, quick));
  for (const key of [landed, unread])
    assert.deepEqual([errors[key].code, errors[key].casFailure], [23, undefined]);
});

serverTest('limit: a write that lands just before a new lock looks refused, but not to atomic', async () => {
  for (const [call, expected] of [
    [(key) => driver().append(key, ' ', quick), { code: 12 }],
    [(key) => driver().atomic(key, push, { ...quick, atomicTimeout: SHORT }), Driver.AmbiguousWriteError],
  ]) {
    const [key, op] = [await db.seed([]), ['append', 'replace']];
    db.server.fault({ op, reply: 'locked' });
    const { reached } = db.server.fault({ op, lose: 'reply' });
    const refused = assert.rejects(call(key), expected);
    await reached;
    await db.collection.getAndLock(key, 30);
    await refused;
  }
});

serverTest('mayHaveApplied is false only for what is known', async () => {
  const key = await db.seed(1);
  const faulted = (effect, call = () => driver().upsert(key, 1, quick)) => (db.server.fault(effect), call());
  const landlord = new Driver.Landlord({ store: db.collection, ...quick });
  for (const [expected, call] of [
    [false, () => driver().insert(key, 1)],
    [false, () => driver().replace(db.key(), 1)],
    [false, () => driver().upsert('', 1)],
    [false, () => faulted({ reply: 'busy' })],
    [false, () => faulted({ reply: 'denied' })],
    [false, () => faulted({ lose: 'reply' }, () => driver().get(key, { ...quick, withExpiry: true }))],
    [false, () => faulted({ reply: 'busy' }, () => driver().remove([key]))],
    [false, () => landlord.lease({ [key]: 1 })],
    [
      false,
      () => faulted({ lose: 'request' }, () => driver().atomic(key, push, { ...quick, atomicLock: true })),
    ],
    [true, () => faulted({ lose: 'request' })],
    [true, () => faulted({ disconnect: 'after' })],
    [true, () => faulted({ reply: 'internal' })],
    [true, () => faulted({ reply: 'syncWriteAmbiguous' })],
    [true, () => faulted({ lose: 'request' }, () => driver().remove([key], quick))],
    [true, () => faulted({ lose: 'reply' }, () => landlord.lease({ [db.key()]: 1 }))],
    [true, () => driver().upsert(key, 1, { replicate_to: 3 })],
    [true, () => Promise.reject(new Error('unheard of'))],
  ]) {
    assert.equal(Driver.mayHaveApplied(await failure(call())), expected, String(call));
  }
  assert.deepEqual([undefined, null, 23, {}].filter(Driver.mayHaveApplied), []);
});

test('an error that is not recognised leaves a write ambiguous', async (t) => {
  for (const error of [new Error('from a patch'), new TypeError('from a patch'), 'text']) {
    const [key, insert] = [db.key(), db.collection.insert.bind(db.collection)];
    const patch = t.mock.method(db.collection, 'insert', (...args) =>
      insert(...args).then(() => Promise.reject(error)),
    );
    await assert.rejects(driver().atomic(key, push), { name: 'AmbiguousWriteError', cause: error });
    assert.deepEqual(await db.read(key), ['job']);
    patch.mock.restore();
  }
});

test('closing the cluster during a poll leaves the write ambiguous, and later calls unavailable', async (t) => {
  const { server, cluster, collection } = await ownServer(t, { nodes: 2, replicas: 1 });
  const closing = Driver.create(collection);
  server.hold('persistence');
  const writes = [
    closing.upsert('a', 1, { persist_to: 1 }),
    closing.atomic('b', push, { saveOptions: { persist_to: 1 } }),
  ].map(failure);
  while (!server.stats.requests.upsert || !server.stats.requests.insert) await sleep(10);
  await sleep(100);
  await cluster.close();
  const [plain, atomic] = await Promise.all(writes);
  assert.deepEqual([Driver.mayHaveApplied(plain), atomic.name], [true, 'AmbiguousWriteError']);
  const later = await failure(closing.upsert('c', 1));
  assert.deepEqual([Driver.mayHaveApplied(later), Driver.isUnavailableError(later)], [false, true]);
});

test('an insert that is pending is not sent again, so its job is delivered once', async (t) => {
  const { server, collection } = await ownServer(t, { nodes: 2, replicas: 1, minimumDurability: 'majority' });
  const release = server.hold('replication');
  await assert.rejects(Driver.create(collection).atomic('jobs', push, quick), Driver.AmbiguousWriteError);
  release();
  assert.deepEqual([(await collection.get('jobs')).content, server.stats.requests.insert], [['job'], 1]);
});

serverTest('an insert that is held up is the only one, even for a queue that retries', async () => {
  const retrying = driver({ retryTemporaryErrors: true });
  for (const [op, call] of [
    ['insert', (key) => retrying.atomic(key, push, quick)],
    ['insert', (key) => retrying.queuePush(key, 'job', { ...quick, createQueue: true })],
  ]) {
    const [key, delay] = [db.key(), gate()];
    db.server.fault({ op, reply: 'tmpfail' });
    db.server.fault({ op, delay });
    assert.equal((await failure(call(key))).code, 23);
    assert.equal(await db.read(key), undefined);
    delay.open();
    assert.deepEqual(await db.read(key), ['job']);
  }
});

for (const [what, transform] of Object.entries({
  'a noop': () => ({ action: 'noop' }),
  'a throw': () => assert.fail('mine'),
})) {
  test(`on 7.2, ${what} after the lock ran out does not hold up the key`, async (t) => {
    const { server, collection } = await ownServer(t, { versions: ['7.2.4'] });
    await collection.upsert('k', []);
    const unlock = t.mock.method(collection, 'unlock');
    const locking = Driver.create(collection, { atomicLock: true, lockTime: 1 });
    await locking.atomic('k', () => (server.advance(3000), transform())).catch(() => {});
    assert.deepEqual((await locking.atomic('k', push)).value, ['job']);
    // The SDK is still resending the first unlock, unless a resend happened to meet the second call's lock.
    const ending = await Promise.race([unlock.mock.calls[0].result.catch((error) => error), sleep(0)]);
    assert.doesNotMatch(String(ending?.name), /Timeout/);
    assert.equal(unlock.mock.callCount(), 1);
  });
}

serverTest('mayHaveApplied is false for the errors of the caller’s own functions', async () => {
  const [key, own] = [await db.seed({}), () => assert.fail(Object.freeze(new Error('not enough coins')))];
  const [plain, users] = [
    Driver.create(db.collection),
    new Driver.UniqueIndex({ store: db.collection, name: 'own', fields: { id: ({ id }) => id } }),
  ];
  const busy = (call) => (db.server.fault({ op: ['upsert', 'replace'], reply: 'busy' }), call());
  const retrying = Driver.create(db.collection, { retryTemporaryErrors: true, tempRetryInterval: own });
  for (const call of [
    () => plain.update(key, own),
    () => plain.atomic(key, async () => own()),
    () => users.update(key, own),
    () => plain.update(key, () => db.collection.upsert(key, {}), { atomicRetryInterval: own }),
    () => busy(() => retrying.upsert(key, {})),
    () => busy(() => retrying.update(key, () => 1)),
  ]) {
    const error = await failure(call());
    assert.deepEqual([error.message, Driver.mayHaveApplied(error)], ['not enough coins', false]);
  }
});

serverTest('limit: a signal’s reason and an inner call’s ambiguous error keep their answer', async () => {
  const [plain, inner, controller] = [Driver.create(db.collection), db.key(), new AbortController()];
  const abort = () => (controller.abort(new Error('shared')), controller.signal.throwIfAborted());
  db.server.fault({ key: inner, lose: 'reply' });
  for (const change of [abort, () => plain.upsert(inner, 1, { timeout: SHORT })]) {
    const error = await failure(
      plain.update(db.key(), change, change === abort ? { signal: controller.signal } : {}),
    );
    assert.equal(Driver.mayHaveApplied(error), true);
  }
});
