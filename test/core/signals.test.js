const Driver = require('couchbase-steward');
const { wrap } = require('couchbase-steward/couchnode');
const { assert, couchbase, failure, gate, serverTest, SHORT, test, useCluster } = require('../helpers');

const db = useCluster();
const driver = (options) => Driver.create(db.collection, options);
const [lookup, mutation] = [[couchbase.LookupInSpec.get('a')], [couchbase.MutateInSpec.upsert('a', 1)]];

// The arguments of each call between its key and its options.
// prettier-ignore
const READS = { get: [], getReplica: [], lookupIn: [lookup], mapGet: ['a'], mapSize: [], listGet: [0], setExists: [1] };
// prettier-ignore
const WRITES = {
  insert: [1], upsert: [1], replace: [1], remove: [], touch: [60], getAndTouch: [60], getAndLock: [],
  counter: [1], append: ['a'], prepend: ['a'], mutateIn: [mutation], mapAdd: ['a', 1], mapRemove: ['a'], listAppend: [1],
  listSet: [0, 1], listRemove: [0], setAdd: [1], setRemove: [1], queuePush: [1], queuePop: [],
};

serverTest('an aborted signal sends nothing, whatever the call', async () => {
  const [key, signal] = [db.key(), AbortSignal.abort('stop')];
  for (const options of [{ signal }, { signal, withExpiry: true, persist_to: 1 }]) {
    const calls = [
      driver(),
      driver({ retryTemporaryErrors: true }),
      Driver.sdk2Bucket(db.collection),
    ].flatMap((target) => [
      ...Object.entries({ ...READS, ...WRITES }).map(([name, args]) => target[name](key, ...args, options)),
      target.mutateIn(key, options).upsert('a', 1).execute(),
      target.lookupIn(key, options).get('a').execute(),
    ]);
    calls.push(driver().update(key, assert.fail, { saveOptions: options }));
    assert.deepEqual(new Set(await Promise.all(calls.map(failure))), new Set(['stop']));
  }
  assert.deepEqual(db.requests(), {});
  await assert.rejects(driver().upsert(key, 1, { signal: new EventTarget() }), {
    message: /^signal must be/,
  });
});

/** Aborts the call once this fault has hit it. */
async function abortedAt(fault, call) {
  const [controller, { reached }] = [new AbortController(), db.server.fault(fault)];
  const outcome = call({ signal: controller.signal }).catch((error) => error);
  await reached;
  controller.abort('stop');
  return { outcome };
}

serverTest('an abort ends a read, and waits for a write', async () => {
  for (const [name, args] of Object.entries(READS)) {
    const [key, delay] = [await db.seed({}), gate()];
    const { outcome } = await abortedAt({ key, delay, times: 9 }, (options) =>
      driver()[name](key, ...args, options),
    );
    assert.equal(await outcome.finally(delay.open), 'stop');
  }
  for (const name of ['upsert', 'counter', 'getAndLock', 'remove']) {
    const key = await db.seed(1);
    const { outcome } = await abortedAt({ key, delay: 30 }, (options) =>
      driver()[name](key, ...WRITES[name], options),
    );
    assert.equal((await outcome).key, key);
  }
});

serverTest('an abort between the read and the write of a guarded touch writes nothing', async () => {
  const key = await db.seed(1);
  const cas = await db.casOf(key);
  const { outcome } = await abortedAt({ op: 'get', delay: 30 }, (options) =>
    driver().touch(key, 60, { ...options, cas }),
  );
  assert.deepEqual([await outcome, db.requests().replace], ['stop', undefined]);
});

serverTest('an abort cuts a wait short, but does not hide an ambiguous write', async () => {
  for (const [reply, isInDoubt] of [
    ['busy', false],
    ['tmpfail', true],
  ]) {
    const controller = new AbortController();
    const patient = driver({
      retryTemporaryErrors: true,
      tempRetryInterval: () => 600_000,
      onRetry: () => setImmediate(() => controller.abort('stop')),
    });
    const key = db.key();
    db.server.fault({ key, reply, times: Infinity });
    const error = await failure(patient.upsert(key, 1, { signal: controller.signal, timeout: SHORT }));
    assert.deepEqual([error === 'stop', Driver.mayHaveApplied(error)], [!isInDoubt, isInDoubt]);
  }
});

/** As a polyfill makes it: without `throwIfAborted` or `reason`. */
class PlainController {
  signal = Object.assign(new EventTarget(), { aborted: false });

  abort() {
    this.signal.aborted = true;
    this.signal.dispatchEvent(new Event('abort'));
  }
}

test('a signal needs neither throwIfAborted nor a reason', async (t) => {
  const real = AbortController;
  globalThis.AbortController = PlainController;
  t.after(() => (globalThis.AbortController = real));
  const [controller, key, landlord] = [
    new PlainController(),
    db.key(),
    new Driver.Landlord({ store: db.collection }),
  ];
  const options = { signal: controller.signal };
  const calls = () => [
    driver().update(key, () => 1, options),
    driver().get([key], options),
    driver().upsert(key, 1, options),
    landlord.withLock(db.key(), () => {}, options),
    landlord.withLease({ [db.key()]: 1 }, () => {}, options),
  ];
  await Promise.all(calls());
  await assert.rejects(
    landlord.withLock(key + 'lock', () => controller.abort(), options),
    { name: 'AbortError' },
  );
  for (const call of calls().map(failure)) assert.equal((await call).name, 'AbortError');
});

test('unlock is sent even with an aborted signal, so that clean-up can reuse the request’s options', async () => {
  const options = { signal: AbortSignal.abort('stop') };
  for (const target of [
    driver(),
    driver({ retryTemporaryErrors: true }),
    Driver.sdk2Bucket(db.collection),
    wrap(db.collection),
  ]) {
    const key = await db.seed(1);
    await target.unlock(key, (await db.collection.getAndLock(key, 30)).cas, options);
    assert.equal(await db.isLocked(key), false);
  }
});
