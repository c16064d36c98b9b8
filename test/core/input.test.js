const { inspect } = require('node:util');
const fc = require('fast-check');
const Driver = require('couchbase-steward');
const { wrap } = require('couchbase-steward/couchnode');
const {
  assert,
  bothStyles,
  couchbase,
  failure,
  ownCluster,
  ownServer,
  serverTest,
  test,
  useCluster,
} = require('../helpers');

const db = useCluster();
const driver = () => Driver.create(db.collection);
const keep = (value) => ({ action: 'upsert', value });
const specs = [couchbase.MutateInSpec.upsert('a', 1)];

/** Each bad value in each call gives an error that names the argument, and no request is sent. */
function refuses(argument, badValues, calls) {
  bothStyles(`a bad ${argument} is refused before anything is sent`, async (call) => {
    const key = await db.seed([1]);
    const cas = await db.casOf(key);
    db.server?.resetStats();
    for (const bad of badValues) {
      for (const [method, ...args] of calls(bad, key)) {
        const [target, name] = method.startsWith('couchnode.')
          ? [wrap(driver()), method.slice(10)]
          : [driver(), method];
        const error = await failure(call(target, name, ...args));
        const where = `${method} with ${inspect(bad)}: ${error.message}`;
        assert.ok(error instanceof TypeError || error instanceof RangeError, where);
        assert.match(error.message, new RegExp(`${argument}.* must be .*(got|refused)`, 's'), where);
      }
    }
    assert.equal(db.server?.stats.total ?? 0, 0);
    assert.equal(await db.casOf(key), cas);
  });
}

const BAD_KEYS = ['k'.repeat(251), 'é'.repeat(126), '\ud800', 1.5, NaN, 2 ** 53, 1n, true, {}, Symbol('k')];

refuses('key', BAD_KEYS, (bad, good) => [
  ['get', bad],
  ['remove', bad],
  ['get', [good, bad]],
  ['remove', [good, bad]],
]);

refuses('key', [...BAD_KEYS, undefined, null, ''], (bad, good) => [
  ...['insert', 'upsert', 'replace', 'append', 'prepend'].map((method) => [method, bad, 'v']),
  ...['touch', 'getAndTouch', 'counter', 'listAppend', 'setRemove'].map((method) => [method, bad, 1]),
  ...['getAndLock', 'getReplica', 'queuePop', 'mapSize'].map((method) => [method, bad, {}]),
  ...['getMany', 'removeMany', 'getMulti'].map((method) => [method, [good, bad]]),
  ...['couchnode.get', 'couchnode.remove'].map((method) => [method, bad === '' ? bad : [good, bad]]),
  ['unlock', bad, '1'],
  ['atomic', bad, keep],
  ['mutateIn', bad, specs],
  ['touchMany', [good, bad], 1],
  [
    'upsertMany',
    new Map([
      [good, 2],
      [bad, 2],
    ]),
  ],
]);

const BAD_CAS = [
  'abc',
  '',
  ' 1',
  '1e3',
  '-1',
  '0',
  '000',
  String(2n ** 64n),
  0n,
  -1n,
  0,
  123,
  NaN,
  true,
  [],
  Buffer.alloc(3),
  Buffer.alloc(8),
  new Date(),
  { raw: 'x' },
];

refuses('cas', BAD_CAS, (cas, key) => [
  ...['upsert', 'replace', 'append', 'prepend', 'listAppend', 'setRemove'].map((method) => [
    method,
    key,
    '2',
    { cas },
  ]),
  ...['upsertMany', 'replaceMany', 'couchnode.upsert', 'couchnode.replace'].map((method) => [
    method,
    { [key]: 2 },
    { cas: { [key]: cas } },
  ]),
  ...['remove', 'removeMany', 'couchnode.remove'].map((method) => [method, [key], { cas: { [key]: cas } }]),
  ['remove', key, { cas }],
  ['unlock', key, cas],
  ['queuePop', key, { cas }],
  ['mutateIn', key, specs, { cas }],
  ['atomic', key, keep, { saveOptions: { cas } }],
  ['couchnode.append', key, '2', { cas }],
  ['couchnode.unlock', key, cas],
]);

refuses('cas', [undefined, null, {}], (cas, key) => [
  ['unlock', key, cas],
  ['couchnode.unlock', key, cas],
]);
refuses('cas', ['1'], (cas, key) => [['removeMany', [key, 'other'], { cas }]]);

refuses(
  'expiry',
  [
    -1,
    -0.5,
    NaN,
    Infinity,
    '60',
    true,
    Date.now(),
    14 * 86_400_000,
    1e9,
    new Date(0),
    new Date(1.8e9),
    new Date(NaN),
    new Date('2200-01-01'),
  ],
  (expiry, key) => [
    ...['insert', 'upsert', 'replace', 'counter'].map((method) => [method, key, 2, { expiry }]),
    ['touch', key, expiry],
    ['getAndTouch', key, expiry],
    ['touchMany', [key], expiry],
    ['upsertMany', { [key]: 2 }, { expiry }],
    ['atomic', key, keep, { saveOptions: { expiry } }],
    ['couchnode.touch', key, expiry],
  ],
);

refuses('expiry', [undefined], (expiry, key) => [['touch', key, expiry]]);

refuses('lockTime', [0, 0.5, 31, -1, NaN, '5'], (lockTime, key) => [
  ['getAndLock', key, { lockTime }],
  ['atomic', key, keep, { atomicLock: true, lockTime }],
  ['couchnode.getAndLock', key, { lockTime }],
]);

const circular = {};
circular.self = circular;

refuses('value', [undefined, circular, 1n, Symbol('v'), () => {}], (value, key) => [
  ...['insert', 'upsert', 'replace', 'append'].map((method) => [method, key, value, {}]),
  ['upsertMany', { [key]: 2, other: value }],
]);

refuses('options', ['fast', 5, []], (options, key) => [
  ['get', key, options],
  ['upsert', key, 2, options],
  ['atomic', key, keep, options],
]);
refuses('delta', [0, 1.5, '1', 2 ** 53, undefined], (delta, key) => [
  ['counter', key, delta],
  ['couchnode.counter', key, delta],
]);
refuses('initial', [-1, 1.5, '1'], (initial, key) => [['counter', key, 1, { initial }]]);
refuses('keys', ['k', undefined, {}], (keys) => [
  ['getMany', keys],
  ['removeMany', keys],
]);
refuses('documents', ['k', undefined, [1], new Set()], (documents) => [['upsertMany', documents]]);
refuses('transform', [undefined, {}], (transform, key) => [['atomic', key, transform, {}]]);

for (const [name, values] of Object.entries({
  timeout: [-1, '5', NaN, Infinity],
  durabilityLevel: [4, 'most'],
  persist_to: [-1, 5, '1'],
  replicate_to: [4, 0.5],
  transcoder: [{}, 'json'],
  concurrency: [0, 1.5, '2'],
  signal: [{}, true],
})) {
  refuses(name, values, (bad, key) => [['upsertMany', { [key]: 2 }, { [name]: bad }]]);
}

refuses('durabilityLevel', [1], (durabilityLevel, key) => [
  ['upsert', key, 2, { durabilityLevel, persist_to: 1 }],
]);

test('the constructor throws for bad options, naming them', () => {
  const bad = {
    tempRetryTimes: 0,
    tempRetryInterval: -1,
    retryTemporaryErrors: 'yes',
    atomicRetryTimes: 1.5,
    atomicRetryInterval: '1',
    atomicTimeout: 0,
    atomicLock: 1,
    concurrency: 0,
    missing: 'no',
  };
  for (const [name, value] of Object.entries(bad)) {
    assert.throws(() => Driver.create(db.bucket, { [name]: value }), {
      message: new RegExp(`^${name} must be`),
    });
  }
});

test('keys may have 250 bytes, 246 outside the default collection, or be integers', async (t) => {
  const { bucket } = await ownCluster(t, { collections: ['shop.orders'] });
  const orders = Driver.create(bucket.scope('shop').collection('orders'));
  await driver().upsert('é'.repeat(125), 1);
  await orders.upsert('k'.repeat(246), 1);
  await assert.rejects(orders.upsert('k'.repeat(247), 1), { name: 'RangeError', message: /246/ });
  await driver().upsert(0, 'zero');
  assert.deepEqual([(await driver().get(0)).key, await db.read('0')], ['0', 'zero']);
});

test('each form of a CAS guards the write, and null is none', async () => {
  const key = await db.seed(0);
  for (const form of [
    (cas) => cas,
    String,
    (cas) => BigInt(String(cas)),
    (cas) => JSON.parse(JSON.stringify(cas)),
  ]) {
    const cas = form((await driver().get(key)).cas);
    await driver().replace(key, 1, { cas });
    await assert.rejects(driver().replace(key, 2, { cas }), { code: 12 });
  }
  await driver().replace(key, 3, { cas: null });
  assert.equal(await db.read(key), 3);
});

test('no value of cas but the right one lets a write through', async () => {
  const key = await db.seed('safe');
  const anything = fc.oneof(
    fc.anything({ withBigInt: true, withTypedArray: true, withBoxedValues: true }),
    fc.bigInt().map(String),
  );
  const property = fc.asyncProperty(
    anything.filter((cas) => cas != null),
    (cas) => assert.rejects(driver().replace(key, 'lost', { cas })),
  );
  await fc.assert(property, { seed: 1, numRuns: 300 });
  assert.equal(await db.read(key), 'safe');
});

test('expiry takes seconds, rounding up, a Date or a timestamp', async () => {
  const now = Math.floor(Date.now() / 1000);
  const days40 = 40 * 86_400;
  for (const [expiry, seconds] of [
    [0.5, 1],
    [60, 60],
    [days40, days40],
    [now + 90, 90],
    [now + days40, days40],
    [new Date((now + 90) * 1000), 90],
  ]) {
    const key = db.key();
    await driver().upsert(key, 1, { expiry });
    assert.ok(Math.abs((await db.expiryOf(key)) - now - seconds) <= 3, inspect(expiry));
  }
});

test('a moment in the past expires the document instead of keeping it forever', async (t) => {
  const { server, collection } = await ownServer(t);
  const yesterday = Math.floor(Date.now() / 1000) - 86_400;
  for (const expiry of [new Date('2001-01-01'), new Date(Date.now() - 5000), yesterday])
    await Driver.create(collection).upsert(String(+expiry), 1, { expiry });
  server.advance(2000);
  assert.deepEqual(await Driver.create(collection).get([+new Date('2001-01-01'), yesterday]), []);
});

test('values are stored exactly as the SDK would store them', async () => {
  const transcoder = { decode: (bytes, flags) => [bytes.toString('hex'), flags] };
  const stored = async (key) => (await db.collection.get(key, { transcoder })).content;
  const values = fc.oneof(
    fc.jsonValue(),
    fc.uint8Array().map((array) => Buffer.from(array)),
  );
  const property = fc.asyncProperty(values, async (value) => {
    const key = db.key();
    await driver().insert(key, value);
    assert.deepEqual(await stored(key), await stored(await db.seed(value)));
  });
  await fc.assert(property, { seed: 1, numRuns: 50, examples: [[0], [false], [''], [null]] });
});

serverTest('persist_to and replicate_to reach the server', async () => {
  await driver().upsert(db.key(), 1, { persist_to: 1 });
  await assert.rejects(driver().upsert(db.key(), 1, { replicate_to: 3 }), {
    name: 'DurabilityImpossibleError',
    code: 33,
  });
});
