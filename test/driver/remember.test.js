// `rememberFor`: receipts that leave a document's list live on in markers.
const Driver = require('couchbase-steward');
const {
  assert,
  failure,
  gate,
  ownCluster,
  ownServer,
  serverTest,
  SHORT,
  test,
  times,
  useCluster,
} = require('../helpers');
const { attributeOf, setAttribute, told } = require('../helpers/receipts');

const db = useCluster();
const HOUR = 3_600_000;
const DAY = 24 * HOUR;
const MARKER = /^steward::/;
const driver = (options) => Driver.create(db.collection, options);
const remembering = (options) => driver({ rememberFor: HOUR, ...options });
const add = (n = 0) => n + 1;
const once = (own, key, idempotencyKey, options) => own.update(key, add, { idempotencyKey, ...options });
/** Applies the keys `from` up to `from + count`. */
const fill = (own, key, count, from = 0) =>
  Promise.all(times(count, (n) => once(own, key, from + n, { fingerprint: `${from + n}` })));

/** A document with so many updates. At 600 the next write has to archive, and at 601 one has. */
async function documentWith(count) {
  const key = db.key();
  await fill(remembering(), key, count);
  return key;
}

/** A collection that runs the action just before the nth call of a method. */
function before(method, nth, action) {
  let calls = 0;
  return Object.assign(Object.create(db.collection), {
    async [method](...args) {
      if (++calls === nth) await action();
      return db.collection[method](...args);
    },
  });
}

test('1,300 updates that are redelivered in order, or all at once, are all repeats, with or without the option', async () => {
  const key = await documentWith(1300);
  const plain = driver();
  for (let id = 0; id < 1300; id += 13) assert.deepEqual(await told(once(plain, key, id)), [1300, true]);
  assert.equal((await fill(plain, key, 1300)).filter(({ isRepeat }) => isRepeat).length, 1300);
  assert.equal(await told(once(plain, key, 0, { fingerprint: 'other' })), 'IdempotencyMismatchError');
  assert.deepEqual(await told(once(plain, db.key(), 0)), [1, false]);
  assert.ok((await attributeOf(db, key)).keys.split(' ').length <= 600);
});

test('a document keeps the longest rememberFor, and calls without it archive too', async () => {
  const key = db.key();
  await fill(driver(), key, 500);
  assert.equal((await attributeOf(db, key)).v, 2);
  await once(driver(), key, 'long', { rememberFor: DAY });
  await once(driver(), key, 'short', { rememberFor: 1000 });
  await fill(driver(), key, 700, 500);
  assert.deepEqual(
    [(await attributeOf(db, key)).rememberFor, await told(once(driver(), key, 0))],
    [DAY, [1202, true]],
  );
});

test('the receipts of format 1 are remembered from the upgrade on', async () => {
  const [key, plain] = [db.key(), driver()];
  await Promise.all(times(500, (n) => once(plain, key, n)));
  assert.equal((await attributeOf(db, key)).v, 1);
  await fill(remembering(), key, 700, 500);
  assert.equal((await fill(plain, key, 1200)).filter(({ isRepeat }) => isRepeat).length, 1200);
});

test('the attribute of format 2 and its markers are read, and are what an update writes', async (t) => {
  const own = await ownCluster(t, {});
  const attribute = {
    v: 2,
    keys: 'a-IBemZtKSDesYGw:U2VJWZ7Gw7h 1HNeOiZeFu7gP1lx',
    rememberFor: 86_400_000,
    archived: false,
  };
  const markers = {
    'steward::pk4a7jmG-QsGV7YpUANGIs9sBkRzxr3i0cXhQfdfNMk': { fingerprint: 'U2VJWZ7Gw7h' },
    'steward::uZyfnoIl50TSprV2VKs85lBxjUU-Cn-IHOhj1BqIbk4': {},
  };
  const wallets = Driver.create(own.collection);
  const outcomes = async () => [
    await told(once(wallets, 'wallet::1', 'payment-1', { fingerprint: '10' })),
    await told(once(wallets, 'wallet::1', 'payment-1', { fingerprint: '11' })),
    await told(once(wallets, 'wallet::1', 2)),
  ];
  const expected = [[0, true], 'IdempotencyMismatchError', [0, true]];
  await wallets.upsert('wallet::1', 0);
  await setAttribute(own, 'wallet::1', attribute);
  assert.deepEqual(await outcomes(), expected);
  await setAttribute(own, 'wallet::1', { ...attribute, keys: '', archived: true });
  await wallets.upsertMany(markers);
  assert.deepEqual(await outcomes(), expected);

  await wallets.remove(['wallet::1', ...Object.keys(markers)]);
  await once(wallets, 'wallet::1', 'payment-1', { fingerprint: '10', rememberFor: DAY });
  await once(wallets, 'wallet::1', 2);
  assert.deepEqual(await attributeOf(own, 'wallet::1'), attribute);
  await fill(wallets, 'wallet::1', 599, 1000);
  const found = await wallets.get(Object.keys(markers), { withExpiry: true });
  assert.deepEqual(Object.fromEntries(found.map(({ key, value }) => [key, value])), markers);
  for (const { expiryTime } of found) assert.ok(Math.abs(expiryTime * 1000 - Date.now() - DAY) < 60_000);
});

test('a key is remembered for the whole time, and no longer, even if this machine’s clock is behind', async (t) => {
  const { server, collection } = await ownServer(t);
  for (const rememberFor of [HOUR, 30 * DAY - 1000, 30 * DAY, 365 * DAY]) {
    const [own, key] = [Driver.create(collection, { rememberFor }), `wallet ${rememberFor}`];
    await fill(own, key, 601);
    server.advance(rememberFor - 60_000);
    assert.deepEqual(await told(once(own, key, 0)), [601, true]);
    server.advance(120_000);
    assert.deepEqual(await told(once(own, key, 0)), [602, false]);
  }
});

serverTest('most writes archive nothing, and a marker is asked for only once there are some', async () => {
  const [key, own] = [await documentWith(599), remembering()];
  const requestsOf = async (id) => (db.server.resetStats(), await once(own, key, id), db.requests());
  assert.deepEqual(await requestsOf('a'), { lookupIn: 1, mutateIn: 1 });
  assert.deepEqual(await requestsOf('b'), { lookupIn: 1, upsert: 101, mutateIn: 1 });
  assert.deepEqual(await requestsOf('c'), { lookupIn: 1, get: 1, mutateIn: 1 });
  assert.deepEqual(await requestsOf('c'), { lookupIn: 1 });
});

serverTest('nothing is pruned or written until every marker is acknowledged', async () => {
  for (const effect of [
    { reply: 'denied' },
    { lose: 'request' },
    { lose: 'reply' },
    { reply: 'syncWriteAmbiguous' },
  ]) {
    const key = await documentWith(600);
    const cas = await db.casOf(key);
    let unlucky;
    const fault = db.server.fault((request) =>
      MARKER.test(request.key) && (unlucky ??= request.key) === request.key ? effect : undefined,
    );
    const error = await failure(once(remembering({ timeout: SHORT }), key, 'new'));
    assert.deepEqual([Driver.mayHaveApplied(error), await db.casOf(key)], [false, cas]);
    fault.clear();
    assert.deepEqual(await told(once(remembering(), key, 'new')), [601, false]);
    assert.equal((await fill(driver(), key, 600)).filter(({ isRepeat }) => isRepeat).length, 600);
  }
});

serverTest(
  'a marker that meets a busy server is sent again, and a conflict does not write them all again',
  async () => {
    const key = await documentWith(600);
    db.server.fault({ key: MARKER, reply: 'busy', times: 2 });
    db.server.resetStats();
    const own = Driver.create(before('mutateIn', 1, () => driver().update(key, add)));
    assert.deepEqual([await told(once(own, key, 'new')), db.requests().upsert], [[602, false], 103]);
  },
);

test('markers get the durability of their call, and neither its cas nor its expiry', async () => {
  const [key, sent] = [await documentWith(600), []];
  const collection = Object.create(db.collection);
  collection.upsert = (marker, value, options) => (
    sent.push(options),
    db.collection.upsert(marker, value, options)
  );
  await once(Driver.create(collection), key, 'new', {
    durabilityLevel: 'majority',
    cas: await db.casOf(key),
    expiry: 5,
  });
  assert.deepEqual(
    sent.map(({ durabilityLevel, cas, expiry, preserveExpiry }) => [
      durabilityLevel,
      cas,
      expiry,
      preserveExpiry,
    ]),
    times(101, () => ['majority', undefined, 3602, false]),
  );
});

serverTest('a marker that cannot be read fails its own call only, with nothing written', async () => {
  const [key, own] = [await documentWith(601), remembering()];
  db.server.fault({ op: 'get', key: MARKER, reply: 'denied' });
  const [error, other] = await Promise.all([failure(once(own, key, 0)), told(once(own, key, 'new'))]);
  assert.deepEqual(
    [error.name, Driver.mayHaveApplied(error), other],
    ['AuthenticationFailureError', false, [602, false]],
  );
});

test('a key that is applied and archived at any point of a call is not applied again', async () => {
  for (const method of ['lookupIn', 'get', 'mutateIn']) {
    const key = await documentWith(601);
    const rival = () => once(remembering(), key, 'ours').then(() => fill(remembering(), key, 700, 1000));
    const own = Driver.create(before(method, 1, rival));
    assert.deepEqual([await told(once(own, key, 'ours')), await db.read(key)], [[1302, true], 1302], method);
  }
});

serverTest('a call that arrives while markers are being read waits for a read of its own', async () => {
  const [key, own, delay] = [await documentWith(601), remembering(), gate()];
  const { reached } = db.server.fault({ op: 'get', key: MARKER, delay });
  const first = told(once(own, key, 'new'));
  await reached;
  const late = told(once(own, key, 0));
  delay.open();
  assert.deepEqual(
    [await first, await late],
    [
      [602, false],
      [602, true],
    ],
  );
});

serverTest('a write without an answer is found in the markers, however many have followed it', async () => {
  const key = await documentWith(10);
  db.server.fault({ op: 'mutateIn', key, lose: 'reply' });
  const collection = before('mutateIn', 2, () => fill(remembering(), key, 700, 1000));
  assert.deepEqual(await told(once(Driver.create(collection, { timeout: SHORT }), key, 'ours')), [711, true]);
});

test('a limit: removing the document forgets its keys, and a maxTTL shortens the life of markers', async (t) => {
  const { server, collection } = await ownServer(t, { maxTtl: 600 });
  const own = Driver.create(collection, { rememberFor: DAY });
  await fill(own, 'removed', 601);
  await own.remove('removed');
  assert.deepEqual(await told(once(own, 'removed', 0)), [1, false]);
  await fill(own, 'capped', 601);
  server.advance(500_000);
  await own.touch('capped', 0);
  server.advance(200_000);
  assert.deepEqual(await told(once(own, 'capped', 0)), [602, false]);
});
