const Driver = require('couchbase-steward');
const { wrap } = require('couchbase-steward/couchnode');
const {
  assert,
  bothStyles,
  failure,
  gate,
  ownCluster,
  serverTest,
  SHORT,
  sleep,
  test,
  times,
  useCluster,
} = require('../helpers');
const { attributeOf, setAttribute, told } = require('../helpers/receipts');

const db = useCluster();
const driver = (options) => Driver.create(db.collection, options);
const add = (n = 0) => n + 1;
const once = (key, idempotencyKey, options, own = driver()) =>
  own.update(key, add, { idempotencyKey, ...options });
const transcoder = { encode: (text) => [Buffer.from(text), 0x02000000], decode: String };

bothStyles('a repeat changes nothing, and gives the current value', async (call) => {
  const key = db.key();
  const first = await call(driver(), 'update', key, add, { idempotencyKey: 'a' });
  assert.deepEqual([first.value, first.isRepeat, String(first.cas)], [1, false, await db.casOf(key)]);
  await driver().update(key, add);
  await db.collection.upsert(key, 7);
  const cas = await db.casOf(key);
  const again = await call(driver(), 'update', key, assert.fail, { idempotencyKey: 'a', cas: first.cas });
  assert.deepEqual(
    [again.key, again.value, again.isRepeat, String(again.cas), await db.casOf(key)],
    [key, 7, true, cas, cas],
  );
  await db.collection.remove(key);
  assert.deepEqual(await told(once(key, 'a')), [1, false]);
});

test('the attribute of format 1 is read, and is what an update writes', async () => {
  const [key, sample] = [await db.seed(0), { v: 1, keys: 'a-IBemZtKSDesYGw 1HNeOiZeFu7gP1lx' }];
  await setAttribute(db, key, sample);
  assert.deepEqual(
    [await told(once(key, 'payment-1')), await told(once(key, 2))],
    [
      [0, true],
      [0, true],
    ],
  );
  const fresh = db.key();
  for (const id of ['payment-1', '2']) await once(fresh, id);
  assert.deepEqual(await attributeOf(db, fresh), sample);

  for (const unknown of [{ v: 2, keys: '' }, { v: 1 }, 'text', null]) {
    await setAttribute(db, key, unknown);
    await assert.rejects(once(key, 'a'), { message: /not in format 1/ });
    assert.deepEqual([await attributeOf(db, key), await db.read(key)], [unknown, 0]);
  }
});

serverTest('calls share a round, 250 to a write, and the latest 500 are remembered', async () => {
  const [key, shared] = [db.key(), driver()];
  const refused = () => shared.update(key, assert.fail, { idempotencyKey: 'b' });
  const calls = [
    once(key, 'a', {}, shared),
    refused(),
    once(key, 'b', {}, shared),
    once(key, 'a', {}, shared),
  ];
  assert.deepEqual(await Promise.all(calls.map(told)), [[1, false], 'AssertionError', [2, false], [2, true]]);
  assert.deepEqual(db.requests(), { lookupIn: 1, mutateIn: 1 });
  await Promise.all(times(499, (n) => once(key, n, {}, shared)));
  assert.deepEqual(
    [db.requests(), (await attributeOf(db, key)).keys.split(' ').length],
    [{ lookupIn: 3, mutateIn: 3 }, 500],
  );
  assert.deepEqual(
    [await told(once(key, 'b')), await told(once(key, 'a'))],
    [
      [501, true],
      [502, false],
    ],
  );
});

test('of many processes with one key, one makes the change', async () => {
  const key = db.key();
  const outcomes = await Promise.all(times(8, () => told(once(key, 'a'))));
  assert.deepEqual(outcomes.map(String).sort(), ['1,false', ...times(7, () => '1,true')]);
});

test('exact numbers and the expiry are kept', async () => {
  const [key, fresh] = [await db.seed('{"id":1895131128281567233}', { transcoder, expiry: 600 }), db.key()];
  const expiry = await db.expiryOf(key);
  await driver().update(key, (d) => ({ ...d, n: 1 }), { idempotencyKey: 'a', expiry: 9000 });
  assert.deepEqual(
    [(await db.collection.get(key, { transcoder })).content, await db.expiryOf(key)],
    ['{"id":1895131128281567233,"n":1}', expiry],
  );
  await once(fresh, 'a', { expiry: 9000 });
  assert.ok((await db.expiryOf(fresh)) > expiry);
  await once(fresh, 'b', { preserveExpiry: false });
  assert.equal(await db.expiryOf(fresh), 0);
  for (const value of [null, false, 0, [], {}])
    assert.deepEqual(
      await db.read((await driver().update(db.key(), () => value, { idempotencyKey: 'a' })).key),
      value,
    );
});

serverTest('what cannot be honoured is refused, and nothing is written', async () => {
  const [key, text, bytes, options] = [
    await db.seed(0),
    await db.seed('text'),
    await db.seed(Buffer.from('1')),
    { idempotencyKey: 'a' },
  ];
  const [landlord, users] = [
    new Driver.Landlord({ store: db.collection }),
    new Driver.UniqueIndex({ store: db.collection, name: 'n', fields: { add } }),
  ];
  db.server.resetStats();
  for (const [message, ...calls] of [
    [/^idempotencyKey must be a well-formed/, ...['', '\ud800', 1.5, {}, true].map((id) => once(key, id))],
    [
      /^atomicLock must be false/,
      once(key, 'a', { atomicLock: true }),
      once(key, 'a', {}, driver({ atomicLock: true })),
    ],
    [
      /^transcoder must be the default/,
      once(key, 'a', { saveOptions: { transcoder } }),
      once(key, 'a', {}, driver({ transcoder })),
    ],
    [/is text or a buffer/, once(text, 'a'), once(bytes, 'a')],
    [
      /would become text or a buffer/,
      ...['text', Buffer.from('1')].map((value) => driver().update(key, () => value, options)),
    ],
    [
      /only a call of driver.update/,
      driver().atomic(key, assert.fail, options),
      driver().update(key, add, { saveOptions: options }),
      driver().upsert(key, 1, options),
      driver().counter(key, 1, options),
      driver().upsertMany({ [key]: 1 }, options),
      driver().listAppend(key, 1, options),
      wrap(db.collection).remove(key, options),
      users.update(key, add, options),
      landlord.withLock(key, assert.fail, options),
      (async () => driver(options))(),
    ],
  ].map(([message, ...calls]) => [message, ...calls.map(failure)])) {
    for (const error of await Promise.all(calls))
      assert.deepEqual([error.name, message.test(error.message)], ['TypeError', true], error.message);
  }
  assert.deepEqual(Object.keys(db.requests()), ['lookupIn']);
});

/** Makes the call's first write go wrong, and runs the action before anything else of the call reaches the server. */
async function interrupted(key, effect, action, call) {
  const delay = gate();
  const { reached } = db.server.fault({ op: 'mutateIn', key, ...effect });
  const collection = Object.create(db.collection);
  let writes = 0;
  collection.mutateIn = async (...args) => (writes++ && (await delay), db.collection.mutateIn(...args));
  const own = Driver.create(collection);
  const outcome = Promise.all([call(own)].flat().map(told));
  await reached;
  await sleep(20).then(action).finally(delay.open);
  return outcome;
}
const ours = (key, options) => (own) => once(key, 'ours', { timeout: SHORT, ...options }, own);
const others = (key, count, shared = driver()) => Promise.all(times(count, (n) => once(key, n, {}, shared)));

serverTest('a write without an answer is settled by the receipts', async () => {
  const [reply, request] = [{ lose: 'reply' }, { lose: 'request' }];
  const forget = (key) => db.collection.remove(key).then(() => once(key, 'other'));
  const replay = (key) => db.collection.remove(key).then(() => once(key, 'newest'));
  const cases = [
    [reply, () => {}, [3, false], 3],
    [{ disconnect: 'after' }, () => {}, [3, false], 3],
    [reply, (key) => others(key, 499), [3, false], 502],
    [request, () => {}, [3, false], 3],
    [request, (key) => others(key, 499), [502, false], 502],
    [request, (key) => driver().update(key, add), [4, false], 4],
    [request, (key) => once(key, 'other').then(() => once(key, 'ours')), [4, true], 4],
    // A limit: the same key on the same version looks like our own write.
    [request, (key) => once(key, 'ours'), [3, false], 3],
    [reply, (key) => others(key, 500), 'AmbiguousWriteError', 503],
    [reply, forget, 'AmbiguousWriteError', 1],
    [reply, replay, 'AmbiguousWriteError', 1],
  ];
  for (const [effect, action, outcome, stored] of cases) {
    const key = db.key();
    for (const id of ['oldest', 'newest']) await once(key, id);
    assert.deepEqual(
      [await interrupted(key, effect, () => action(key), ours(key)), await db.read(key)],
      [[outcome], stored],
      String(action),
    );
  }
});

serverTest('a settled write gives a CAS that cannot overwrite a later value', async () => {
  for (const isOverwritten of [false, true]) {
    const key = await db.seed(0);
    let result;
    await interrupted(
      key,
      { lose: 'reply' },
      () => isOverwritten && driver().update(key, add),
      (own) => (result = ours(key)(own)),
    );
    assert.equal(String((await result).cas) === (await db.casOf(key)), !isOverwritten);
  }
});

serverTest('of a write that has been pruned in part, the calls whose receipts remain succeed', async () => {
  const key = await db.seed(0);
  const both = (own) => ['first', 'second'].map((id) => once(key, id, { timeout: SHORT }, own));
  assert.deepEqual(await interrupted(key, { lose: 'reply' }, () => others(key, 499), both), [
    'AmbiguousWriteError',
    [501, true],
  ]);
});

serverTest(
  'a creation without an answer is settled if it landed, and is otherwise safe to repeat',
  async () => {
    for (const [lose, outcome, next] of [
      ['reply', [1, false], [1, true]],
      ['request', 'AmbiguousWriteError', [1, false]],
    ]) {
      const key = db.key();
      db.server.fault({ op: 'mutateIn', lose });
      assert.deepEqual(
        [await told(once(key, 'a', { timeout: SHORT })), await told(once(key, 'a'))],
        [outcome, next],
      );
    }
  },
);

serverTest('it keeps settling until its deadline, and is ambiguous then', async () => {
  const key = await db.seed(0);
  db.server.fault({ op: 'mutateIn', lose: 'request' });
  db.server.fault({ op: 'mutateIn', reply: 'denied', times: 3 });
  assert.deepEqual(await told(once(key, 'a', { timeout: SHORT })), [1, false]);
  db.server.fault({ op: 'mutateIn', lose: 'request', times: Infinity });
  assert.equal(await told(once(key, 'b', { timeout: SHORT, atomicTimeout: 500 })), 'AmbiguousWriteError');
});

test('it waits for somebody’s lock', async () => {
  const key = await db.seed(0);
  const { cas } = await db.collection.getAndLock(key, 15);
  const [outcome] = await Promise.all([
    told(once(key, 'a', { timeout: SHORT })),
    sleep(SHORT * 2).then(() => db.collection.unlock(key, cas)),
  ]);
  assert.deepEqual(outcome, [1, false]);
});

test('success means that the durability was met', async (t) => {
  const { server, collection } = await ownCluster(t, { nodes: 2, replicas: 1 });
  const own = Driver.create(collection, { timeout: 1600, atomicTimeout: 2000 });
  for (const key of ['level', 'polled']) await once(key, 'first', { durabilityLevel: 'majority' }, own);
  const release = await server.hold('replication');
  const outcomes = [
    once('level', 'a', { durabilityLevel: 'majority' }, own),
    once('polled', 'a', { replicate_to: 1 }, own),
  ];
  assert.deepEqual(
    await Promise.all(outcomes.map(told)),
    times(2, () => 'AmbiguousWriteError'),
  );
  await release();
  assert.equal((await once('level', 'a', { durabilityLevel: 'majority' }, own)).value, 2);
});

serverTest('a write that can still land is never reported as refused', async () => {
  const [key, delay] = [db.key(), gate()];
  await once(key, 'first');
  db.server.fault({ op: 'mutateIn', delay });
  db.server.fault({ op: 'mutateIn', reply: 'denied', times: Infinity });
  assert.equal(
    await told(once(key, 'a', { timeout: SHORT, atomicTimeout: 600 })).finally(delay.open),
    'AmbiguousWriteError',
  );
});
