// The server's answer to each operation in each state of a document, through the plain SDK.
const Driver = require('couchbase-steward');
const { assert, couchbase, clockTest, failure, SHORT, test, useCluster } = require('../helpers');

const db = useCluster();
const { LookupInSpec, MutateInSpec, StoreSemantics } = couchbase;
const MAX_CAS = String(2n ** 64n - 1n);

/** Each prepares a key and gives the CAS to send. */
const STATES = {
  missing: async () => undefined,
  present: (c, key) => c.upsert(key, 1).then(() => undefined),
  'right CAS': (c, key) => c.upsert(key, 1).then(({ cas }) => cas),
  'wrong CAS': (c, key) => c.upsert(key, 1).then(() => '12345'),
  locked: (c, key) => STATES['lock CAS'](c, key).then(() => undefined),
  'lock CAS': (c, key) => c.upsert(key, 1).then(async () => (await c.getAndLock(key, 30)).cas),
  'locked, other CAS': async (c, key) => {
    const { cas } = await c.upsert(key, 1);
    await c.getAndLock(key, 30);
    return cas;
  },
};

const whole = [MutateInSpec.upsert('', 2)];
const _ = undefined; // The SDK cannot send this; protocol.test.js does.
const [OK, MISS, TAKEN, STALE, LOCKED, HIDDEN] = [
  'ok',
  'DocumentNotFoundError',
  'DocumentExistsError',
  'CasMismatchError',
  'locked',
  'hidden CAS',
];
const [INVALID, UNLOCKED] = ['InvalidArgumentError', 'DocumentNotLockedError'];

// prettier-ignore
const TABLE = {
  //               missing present  right     wrong     locked   lock CAS  other CAS
  get:            [[MISS,  OK,      _,        _,        HIDDEN,  _,        _],      (c, k, o) => c.get(k, o)],
  exists:         [[OK,    OK,      _,        _,        HIDDEN,  _,        _],      (c, k, o) => c.exists(k, o)],
  lookupIn:       [[MISS,  OK,      _,        _,        LOCKED,  _,        _],      (c, k, o) => c.lookupIn(k, [LookupInSpec.get('')], o)],
  insert:         [[OK,    TAKEN,   _,        _,        TAKEN,   _,        _],      (c, k, o) => c.insert(k, 2, o)],
  upsert:         [[OK,    OK,      _,        _,        LOCKED,  _,        _],      (c, k, o) => c.upsert(k, 2, o)],
  replace:        [[MISS,  OK,      OK,       STALE,    LOCKED,  OK,       LOCKED], (c, k, o) => c.replace(k, 2, o)],
  remove:         [[MISS,  OK,      OK,       STALE,    LOCKED,  OK,       LOCKED], (c, k, o) => c.remove(k, o)],
  append:         [[MISS,  OK,      OK,       STALE,    LOCKED,  OK,       LOCKED], (c, k, o) => c.binary().append(k, '0', o)],
  prepend:        [[MISS,  OK,      OK,       STALE,    LOCKED,  OK,       LOCKED], (c, k, o) => c.binary().prepend(k, '1', o)],
  increment:      [[MISS,  OK,      _,        _,        LOCKED,  _,        _],      (c, k, o) => c.binary().increment(k, 1, o)],
  decrement:      [[OK,    OK,      _,        _,        LOCKED,  _,        _],      (c, k, o) => c.binary().decrement(k, 1, { ...o, initial: 3 })],
  touch:          [[MISS,  OK,      _,        _,        LOCKED,  _,        _],      (c, k, o) => c.touch(k, 60, o)],
  getAndTouch:    [[MISS,  OK,      _,        _,        LOCKED,  _,        _],      (c, k, o) => c.getAndTouch(k, 60, o)],
  getAndLock:     [[MISS,  OK,      _,        _,        LOCKED,  _,        _],      (c, k, o) => c.getAndLock(k, 1, o)],
  unlock:         [[_,     INVALID, UNLOCKED, UNLOCKED, INVALID, OK,       STALE],  (c, k, o) => c.unlock(k, o.cas, o)],
  mutateIn:       [[MISS,  OK,      OK,       STALE,    LOCKED,  OK,       LOCKED], (c, k, o) => c.mutateIn(k, whole, o)],
  'mutateIn/new': [[OK,    TAKEN,   INVALID,  INVALID,  TAKEN,   INVALID,  INVALID], (c, k, o) => c.mutateIn(k, whole, { ...o, storeSemantics: StoreSemantics.Insert })],
};

function summarise(promise) {
  return promise.then(
    (result) => (String(result?.cas) === MAX_CAS ? HIDDEN : OK),
    (error) =>
      (error.context ?? error.cause).retry_reasons.includes('key_value_locked') ? LOCKED : error.name,
  );
}

for (const [name, [before8, send]] of Object.entries(TABLE)) {
  test(`${name} in each state`, async () => {
    // From Server 8.0 on, a lookup reads a locked document as a get does.
    const readsLocked =
      name === 'lookupIn' && parseInt(await Driver.create(db.collection).getServerVersion()) >= 8;
    const expected = readsLocked ? TABLE.get[0] : before8;
    const cells = Object.keys(STATES)
      .map((state, column) => [state, expected[column]])
      .filter(([, answer]) => answer);
    const actual = await Promise.all(
      cells.map(async ([state, answer]) => {
        const key = db.key();
        const cas = await STATES[state](db.collection, key);
        // The SDK retries a locked document until it times out. The other states need no short timeout.
        const timeout = answer === LOCKED ? SHORT : undefined;
        return [state, await summarise(send(db.collection, key, { cas, timeout }))];
      }),
    );
    assert.deepEqual(Object.fromEntries(actual), Object.fromEntries(cells));
  });

  if (!before8[0]) continue;
  clockTest(`${name} takes an expired or removed document for missing, even if it was locked`, async () => {
    const [expired, removed] = [await db.seed(1, { expiry: 1 }), await db.seed(1)];
    await db.collection.getAndLock(expired, 30);
    await db.collection.remove(removed);
    db.server.advance(2000);
    for (const key of [expired, removed])
      assert.equal(await summarise(send(db.collection, key, {})), before8[0]);
  });
}

test('a lock leaves the stored CAS alone, and a write with its CAS ends it', async () => {
  const key = db.key();
  const { cas } = await db.collection.upsert(key, 1);
  const lock = await db.collection.getAndLock(key, 30);
  await db.collection.unlock(key, lock.cas);
  assert.equal(await db.casOf(key), String(cas));
  await assert.rejects(db.collection.replace(key, 2, { cas: lock.cas }), { name: STALE });
  await db.collection.replace(key, 2, { cas: (await db.collection.getAndLock(key, 30)).cas });
  assert.equal(await db.isLocked(key), false);
  await assert.rejects(db.collection.unlock(db.key(), cas), { name: MISS });
});

clockTest('a lock of over 30 seconds lasts 15', async () => {
  const key = await db.seed(1);
  await db.collection.getAndLock(key, 31);
  db.server.advance(14_000);
  assert.equal(await db.isLocked(key), true);
  db.server.advance(2000);
  assert.equal(await db.isLocked(key), false);
});

clockTest('a document lives between N and N + 1 seconds', async () => {
  const key = await db.seed(1, { expiry: 10 });
  db.server.advance(9000);
  assert.equal(await db.read(key), 1);
  db.server.advance(2000);
  assert.equal(await db.read(key), undefined);
});

test('touch changes the CAS only when it changes the expiry', async () => {
  const key = await db.seed(1);
  const cas = await db.casOf(key);
  assert.equal(String((await db.collection.touch(key, 0)).cas), cas);
  assert.notEqual(String((await db.collection.touch(key, 60)).cas), cas);
});

for (const [name, kept, change] of [
  ['upsert', false, (c, key) => c.upsert(key, 2)],
  ['replace with preserveExpiry', true, (c, key) => c.replace(key, 2, { preserveExpiry: true })],
  ['mutateIn', false, (c, key) => c.mutateIn(key, whole)],
  ['mutateIn with preserveExpiry', true, (c, key) => c.mutateIn(key, whole, { preserveExpiry: true })],
  ['append', true, (c, key) => c.binary().append(key, '0')],
  ['increment', true, (c, key) => c.binary().increment(key, 1, { initial: 0, expiry: 5 })],
  ['touch to 0', false, (c, key) => c.touch(key, 0)],
]) {
  test(`${name} ${kept ? 'keeps' : 'clears'} the expiry`, async () => {
    const key = await db.seed(1, { expiry: 600 });
    const expiry = await db.expiryOf(key);
    await change(db.collection, key);
    assert.equal(await db.expiryOf(key), kept ? expiry : 0);
  });
}

test('counters wrap upward, stop at zero and refuse other text', async () => {
  const binary = db.collection.binary();
  assert.equal((await binary.increment(await db.seed(MAX_CAS), 2)).value, 1);
  assert.equal((await binary.decrement(await db.seed(' +3 apples'), 5)).value, 0);
  assert.equal((await binary.increment(db.key(), 5, { initial: 7 })).value, 7);
  for (const text of ['', '-1', '1.5', '"1"', `${MAX_CAS}0`]) {
    await assert.rejects(binary.increment(await db.seed(text), 1), { name: 'DeltaInvalidError' });
  }
});

test('keys and values have limits', async () => {
  await assert.rejects(db.collection.get('k'.repeat(251)), { name: INVALID });
  const key = await db.seed(Buffer.alloc(20 * 1024 * 1024), { timeout: 20_000 });
  assert.equal((await failure(db.collection.binary().append(key, 'x'))).name, 'ValueTooLargeError');
  await db.collection.remove(key);
});
