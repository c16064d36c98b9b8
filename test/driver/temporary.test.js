// Every error here is one that the real SDK raises for the server's reply.
const Driver = require('couchbase-steward');
const { assert, couchbase, failure, serverTest, SHORT, useCluster } = require('../helpers');

const db = useCluster();
const { LookupInSpec, MutateInSpec } = couchbase;
const retrying = (options) =>
  Driver.create(db.collection, { retryTemporaryErrors: true, tempRetryInterval: 1, ...options });
const upsert = (value) => () => ({ action: 'upsert', value });
const quick = { timeout: SHORT };

/** By the operation on the wire; each gets a key that holds 1. */
const CALLS = [
  ['get', (d, key) => d.get(key)],
  ['get', (d, key) => d.get([key])],
  ['get', (d, key) => d.atomic(key, upsert(2))],
  ['replace', (d, key) => d.atomic(key, upsert(2))],
  ['getAndLock', (d, key) => d.getAndLock(key)],
  ['getAndLock', (d, key) => d.atomic(key, upsert(2), { atomicLock: true })],
  ['unlock', async (d, key) => d.unlock(key, (await d.getAndLock(key)).cas)],
  ['getAndTouch', (d, key) => d.getAndTouch(key, 60)],
  ['touch', (d, key) => d.touch(key, 60)],
  ['insert', (d, key) => d.insert(`${key}+`, 1)],
  ['upsert', (d, key) => d.upsert(key, 2)],
  ['replace', (d, key) => d.replace(key, 2)],
  ['remove', (d, key) => d.remove(key)],
  ['increment', (d, key) => d.counter(key, 1)],
  ['append', (d, key) => d.append(key, '0')],
  ['prepend', (d, key) => d.prepend(key, '1')],
  ['lookupIn', (d, key) => d.lookupIn(key, [LookupInSpec.get('')])],
  ['mutateIn', (d, key) => d.mutateIn(key, [MutateInSpec.upsert('', 2)])],
];

for (const [op, call] of CALLS) {
  serverTest(`a busy ${op} is retried only when asked: ${call}`, async () => {
    const [first, second] = [await db.seed(1), await db.seed(1)];
    db.server.fault({ op, reply: 'busy' });
    const error = await failure(call(Driver.create(db.collection), first));
    assert.ok(Driver.isTemporaryError(error.errors?.[first] ?? error));
    db.server.resetStats();
    db.server.fault({ op, reply: 'busy', times: 4 });
    await call(retrying(), second);
    assert.equal(db.requests()[op], 5);
  });
}

serverTest('tempRetryTimes counts attempts in all, and a function gives the waits', async () => {
  db.server.fault({ reply: 'nomem', times: Infinity });
  const asked = [];
  const driver = retrying({ tempRetryTimes: 3, tempRetryInterval: (attempt) => asked.push(attempt) });
  await assert.rejects(driver.get(db.key()), { name: 'TemporaryFailureError', code: 11 });
  assert.deepEqual([db.requests(), asked], [{ get: 3 }, [1, 2]]);
});

serverTest('the wait starts at the interval, grows, is jittered and is capped', async (t) => {
  db.server.fault({ reply: 'busy', times: Infinity });
  const [waits, real] = [[], setTimeout];
  t.mock.method(globalThis, 'setTimeout', (action, wait) => real(action, void waits.push(wait)));
  await failure(retrying({ tempRetryTimes: 12, tempRetryInterval: 50 }).get(db.key()));
  const floors = [50, 100, 200, 400, 800, ...Array(6).fill(1000)];
  assert.equal(waits.length, floors.length);
  floors.forEach((floor, at) => assert.ok(waits[at] >= floor && waits[at] <= floor * 1.5, String(waits)));
  assert.ok(new Set(waits.slice(5)).size > 1);
});

serverTest('other errors are not retried', async () => {
  db.server.fault({ op: 'upsert', lose: 'reply' });
  const error = await failure(retrying().upsert(db.key(), 1, quick));
  assert.deepEqual([error.code, Driver.isTemporaryError(error), db.requests()], [23, false, { upsert: 1 }]);
});

/** Refuses `op` until the SDK has timed out once, then runs `meanwhile` before the driver's next attempt. */
function refusedUntilTimeout(op, reply, meanwhile = () => {}) {
  const fault = db.server.fault({ op, reply, times: Infinity });
  return retrying({
    tempRetryInterval() {
      fault.clear();
      meanwhile();
      return 20;
    },
  });
}

for (const reply of ['tmpfail', 'locked']) {
  serverTest(`${reply} surfaces as a temporary timeout, after which safe calls are resent`, async () => {
    const key = await db.seed({ a: 1 });
    const fault = db.server.fault({ reply, times: Infinity });
    const sent = [
      db.collection.upsert(key, 1, quick),
      db.collection.lookupIn(key, [LookupInSpec.get('a')], quick),
    ];
    for (const error of await Promise.all(sent.map(failure))) {
      assert.deepEqual([error.name, Driver.isTemporaryError(error)], ['AmbiguousTimeoutError', true]);
    }
    fault.clear();
    await refusedUntilTimeout('upsert', reply).upsert(key, 2, quick);
    await refusedUntilTimeout('replace', reply).replace(key, 3, { ...quick, cas: await db.casOf(key) });
    assert.equal(await db.read(key), 3);
  });

  for (const [op, call] of [
    ['increment', (d, key) => d.counter(key, 1, quick)],
    ['append', (d, key) => d.append(key, '0', quick)],
    ['prepend', (d, key) => d.prepend(key, '1', quick)],
    ['mutateIn', (d, key) => d.mutateIn(key, [MutateInSpec.upsert('', 2)], quick)],
  ]) {
    serverTest(`${op} is never resent after a ${reply} timeout`, async () => {
      const key = await db.seed(1);
      await assert.rejects(call(refusedUntilTimeout(op, reply), key), { name: 'AmbiguousTimeoutError' });
      assert.equal(await db.read(key), 1);
    });
  }
}

serverTest('a resent insert or guarded write that meets a conflict is ambiguous', async () => {
  const key = db.key();
  for (const [op, call] of [
    ['insert', () => retrying().insert(key, 1, quick)],
    ['replace', async () => retrying().replace(key, 2, { ...quick, cas: await db.casOf(key) })],
  ]) {
    db.server.fault({ op, reply: 'tmpfail' });
    db.server.fault({ op, lose: 'reply' });
    const error = await failure(call());
    assert.ok(error instanceof Driver.AmbiguousWriteError);
    assert.deepEqual([error.key, error.cause.name], [key, 'AmbiguousTimeoutError']);
  }
  assert.equal(await db.read(key), 2);
});

serverTest('a busy reply does not hide an earlier send that may have been applied', async () => {
  const driver = refusedUntilTimeout('upsert', 'tmpfail', () => db.server.fault({ reply: 'busy', times: 9 }));
  await assert.rejects(driver.upsert(db.key(), 1, quick), { name: 'AmbiguousTimeoutError' });
});

serverTest('a retry sends the value as it was at the call', async () => {
  const [key, value] = [db.key(), Buffer.from('old')];
  db.server.fault({ reply: 'busy' });
  const sent = retrying().upsert(key, value);
  value.write('new');
  await sent;
  assert.equal(String(await db.read(key)), 'old');
});

serverTest('an abort cuts short the waits of a multi-key write', async () => {
  const controller = new AbortController();
  db.server.fault({ reply: 'busy' });
  const driver = retrying({ tempRetryInterval: () => (setImmediate(() => controller.abort()), Infinity) });
  await assert.rejects(driver.upsertMany({ [db.key()]: 1 }, { signal: controller.signal }), {
    name: 'AbortError',
  });
});
