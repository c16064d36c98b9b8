// Documents that other programs wrote, through a read-modify-write.
const fc = require('fast-check');
const Driver = require('couchbase-steward');
const { wrap } = require('couchbase-steward/couchnode');
const { assert, couchbase, failure, test, useCluster } = require('../helpers');

const db = useCluster();
const driver = (options) => Driver.create(db.collection, options);
const [JSON_FLAGS, TEXT_FLAGS, BINARY_FLAGS] = [0x02000000, 0x04000004, 0x03000002];
const transcoder = { encode: (pair) => pair, decode: (bytes, flags) => [Buffer.from(bytes), flags] };
const seed = (bytes, flags = JSON_FLAGS) => db.seed([Buffer.from(bytes), flags], { transcoder });
const stored = async (key) => (await db.collection.get(key, { transcoder })).content;
const upserting = (change) => (value) => ({ action: 'upsert', value: change(value) });

async function after(source, change) {
  const key = await seed(source);
  await driver().atomic(key, upserting(change));
  return String((await stored(key))[0]);
}

// A and B round to the same number, and C to another.
const [A, B, C] = ['1895131128281567233', '1895131128281567234', '9007199254740993'];
const mutating = (change) => (value) => (change(value), value);

for (const [source, change, expected] of [
  [`{"id":${A},"n":1}`, mutating((d) => d.n++), `{"id":${A},"n":2}`],
  [`{"id":${A},"n":1}`, (d) => ({ n: 2, moved: [d.id, d.id] }), `{"n":2,"moved":[${A},${A}]}`],
  [`{"id":${A}}`, (d) => ({ ...d, id: 5 }), `{"id":5}`],
  [`{"a":${A},"b":${B},"n":1}`, (d) => ({ ...d, n: 2 }), `{"a":${A},"b":${B},"n":2}`],
  [`{"a":${A},"b":${B}}`, mutating((d) => delete d.a), `{"b":${B}}`],
  [`{"a":${A},"b":1895131128281567200}`, (d) => ({ ...d, n: 1 }), `{"a":${A},"b":1895131128281567200,"n":1}`],
  [`[${A},${B}]`, (d) => [0, ...d, 1], `[0,${A},${B},1]`],
  [`[${C},${A},1]`, (d) => d.reverse(), `[1,${A},${C}]`],
  [`[{"id":${A}},{"id":${B}}]`, (d) => d.slice(1), `[{"id":${B}}]`],
  [`[{"id":${A}},{"id":${B}}]`, (d) => d.reverse(), `[{"id":${B}},{"id":${A}}]`],
  [`[${A},${B}]`, mutating((d) => d.pop()), `[${A}]`],
  [`[${A},${B}]`, mutating((d) => d.unshift(0)), `[0,${A},${B}]`],
  [`{"head":${A},"rest":[${B}]}`, (d) => ({ ...d, rest: [] }), `{"head":${A},"rest":[]}`],
  [`{"a":${A},"b":${B}}`, mutating((d) => (d.b = 5)), `{"a":${A},"b":5}`],
  [`{"a":${A},"b":${B}}`, (d) => Object.freeze(Object.assign(d, { n: 1 })), `{"a":${A},"b":${B},"n":1}`],
  ['{"a":0.10000000000000001,"b":0.1}', (d) => ({ ...d, b: 2 }), '{"a":0.10000000000000001,"b":2}'],
  [
    `{"v":1,"all":[{"id":${A},"n":1},{"id":${B},"n":2}]}`,
    (d) => mutating((copy) => (copy.v++, (copy.all[0].n = 3)))(structuredClone(d)),
    `{"v":2,"all":[{"id":${A},"n":3},{"id":${B},"n":2}]}`,
  ],
  [
    `[{"id":${A},"n":1},{"id":${B},"n":2}]`,
    ([x, y]) => [{ ...x, n: 3 }, y],
    `[{"id":${A},"n":3},{"id":${B},"n":2}]`,
  ],
  [`{"x":{"id":${A}},"y":{"id":${B}}}`, ({ x, y }) => ({ x: y, y: x }), `{"x":{"id":${B}},"y":{"id":${A}}}`],
  [
    '{"p":0.12345678901234567890,"big":1e400,"z":-0}',
    (d) => ({ ...d, n: 0 }),
    '{"p":0.12345678901234567890,"big":1e400,"z":-0,"n":0}',
  ],
  ['{"tiny":1e-400,"n":1}', mutating((d) => d.n--), '{"tiny":1e-400,"n":0}'],
  ['{"wide":1000000000000000000000}', (d) => ({ ...d, n: 1 }), '{"wide":1000000000000000000000,"n":1}'],
  [`{"s":"${A}","__proto__":${A}}`, (d) => ({ ...d, n: 1 }), `{"s":"${A}","__proto__":${A},"n":1}`],
  [A, (id) => ({ id }), `{"id":${A}}`],
  [`\ufeff{"id":${A},"n":1}`, (d) => ({ ...d, n: 2 }), `{"id":${A},"n":2}`],
]) {
  test(`${source} through ${change} keeps its numbers`, async () => {
    assert.equal(await after(source, change), expected);
  });
}

test('a shared round keeps the numbers', async () => {
  const [key, shared] = [await seed(`{"a":${A},"b":${B},"n":0}`), driver()];
  const [count, swap] = [(d) => ({ ...d, n: d.n + 1 }), (d) => ({ ...d, a: d.b, b: d.a })];
  await Promise.all([count, swap, count].map((change) => shared.update(key, change)));
  assert.equal(String((await stored(key))[0]), `{"a":${B},"b":${A},"n":2}`);
});

const number = fc.oneof(
  fc.stringMatching(/^-?(0|[1-9]\d{0,24})(\.\d{1,24})?([eE][+-]?\d{1,3})?$/),
  fc.constantFrom(A, B, C, '1895131128281567200', '-0', '0', '1.0'),
);
const space = fc.constantFrom('', '', ' ', '\r\n\t');
const { text } = fc.letrec((tie) => ({
  text: fc.oneof(
    { maxDepth: 3 },
    number,
    fc.string().map(JSON.stringify),
    fc.constantFrom('null', 'true', '"\\u00E9"'),
    tie('array'),
    tie('object'),
  ),
  array: fc
    .tuple(fc.array(tie('text'), { maxLength: 4 }), space)
    .map(([items, gap]) => `[${items.join(`,${gap}`)}]`),
  object: fc
    .tuple(fc.dictionary(fc.constantFrom('a', 'b', 'é', ''), tie('text')), space)
    .map(
      ([members, gap]) => `{${Object.entries(members).map(([name, member]) => `"${name}":${gap}${member}`)}}`,
    ),
}));

/** Parses with each number as an exact fraction, written as digits and a power of ten. */
const exactly = (source) =>
  JSON.parse(
    source.replace(
      /"(?:[^"\\]|\\.)*"|(-?)(\d+)\.?(\d*)(?:e([+-]?\d+))?/gi,
      (token, sign, whole, fraction, exponent = 0) => {
        if (whole === undefined) return token;
        let [digits, power] = [BigInt(whole + fraction), exponent - fraction.length];
        for (; digits && digits % 10n === 0n; power++) digits /= 10n;
        return `{"#":"${sign}${digits}e${digits ? power : 0}"}`;
      },
    ),
  );

test('whatever a transform does not touch is the same afterwards', async () => {
  const changes = fc.constantFrom(
    mutating((d) => (d.n = 'new')),
    (d) => ({ ...d, n: 'new' }),
    (d) => ({ ...structuredClone(d), n: 'new' }),
  );
  const property = fc.asyncProperty(text, text, changes, async (first, second, change) => {
    const source = `{"x": ${first}, "n": "old", "y": ${second}}`;
    assert.deepEqual(exactly(await after(source, change)), { ...exactly(source), n: 'new' });
    assert.equal(await after(first, (same) => same), first);
  });
  await fc.assert(property, { seed: 1, numRuns: 300 });
});

test('rounded numbers are kept 1,200 levels deep, and refused past that', async () => {
  for (const [open, close] of [
    ['[', ']'],
    ['{"a":', '}'],
  ]) {
    const nested = (depth, n) =>
      `{"n":${n},"deep":${open.repeat(depth - 2)}[${A},${B}]${close.repeat(depth - 2)}}`;
    const count = (d) => ({ ...JSON.parse(JSON.stringify(d)), n: 1 });
    assert.equal(await after(nested(1200, 0), count), nested(1200, 1));
    for (const depth of [1201, 2500, 50_000])
      await assert.rejects(
        after(
          nested(depth, 0),
          mutating((d) => d.n++),
        ),
        { name: 'UnsafeRewriteError', message: /more than 1200 deep/ },
      );
  }
});

test('a member that is set on a buffer is refused, and a changed byte is stored', async () => {
  const raw = { transcoder: new couchbase.RawBinaryTranscoder() };
  for (const [flags, options] of [[0], [BINARY_FLAGS], [0x03000000, raw]]) {
    const key = await seed('{"n":1,', flags);
    await assert.rejects(
      driver().update(
        key,
        mutating((d) => (d.n = 2)),
        options,
      ),
      { name: 'UnsafeRewriteError' },
    );
    await driver().update(
      key,
      mutating((d) => (d[6] = 0x7d)),
      options,
    );
    assert.equal(String((await stored(key))[0]), '{"n":1}');
  }
});

test('a document that is nested too deep to write can still be removed', async () => {
  const key = await seed(`${'['.repeat(50_000)}0.30000000000000004${']'.repeat(50_000)}`, JSON_FLAGS);
  await driver().atomic(key, () => ({ action: 'remove' }));
  assert.equal(await db.read(key), undefined);
});

const DOCUMENTS = [
  ['"hello"', JSON_FLAGS, 'hello'],
  ['{ "a": 1.0 }\r\n', JSON_FLAGS, { a: 1 }],
  ['{"2":0,"1":0}', JSON_FLAGS, { 1: 0, 2: 0 }],
  ['{"a":1,"a":2}', JSON_FLAGS, { a: 2 }],
  ['[0.30000000000000004]', JSON_FLAGS, [0.1 + 0.2]],
  ['[ 3.0000000000000004E-1 ]', JSON_FLAGS, [0.1 + 0.2]],
  ['[1e9]', JSON_FLAGS, [1e9]],
  ['["\\u001F"]', JSON_FLAGS, ['\x1f']],
  ['null', JSON_FLAGS, null],
  ['\ufeff{"a":1}', JSON_FLAGS, { a: 1 }],
  ['\ufeff{"a":1}', 0, { a: 1 }],
  ['{"a":1}', 0, { a: 1 }],
  ['hello', TEXT_FLAGS, 'hello'],
  ['12345', TEXT_FLAGS, '12345'],
  ['"quoted"', 4, '"quoted"'],
  ['', TEXT_FLAGS, ''],
  ['\ufeff1', TEXT_FLAGS, '\ufeff1'],
  ['[1]', BINARY_FLAGS, Buffer.from('[1]')],
  ['', BINARY_FLAGS, Buffer.alloc(0)],
  [[0xff, 0, 1], 0, Buffer.from([0xff, 0, 1])],
  ['\ufeffnot JSON', 0, Buffer.from('\ufeffnot JSON')],
];

for (const [bytes, flags, value] of DOCUMENTS) {
  test(`${JSON.stringify(bytes)} with flags ${flags} reads the same in every way, and survives unchanged`, async () => {
    const key = await seed(bytes, flags);
    const timed = await driver().get(key, { withExpiry: true });
    const values = [
      (await driver().get(key)).value,
      timed.value,
      (await driver().get([key], { withExpiry: true }))[0].value,
      (await wrap(db.collection).get(key, { withExpiry: true })).results[key],
      (await driver().getAndTouch(key, 0)).value,
      (
        await driver().atomic(
          key,
          upserting((same) => same),
        )
      ).value,
    ];
    assert.deepEqual([timed.expiryTime, values], [0, values.map(() => value)]);
    assert.deepEqual(await stored(key), [Buffer.from(bytes), flags]);
  });
}

test('withExpiry uses the transcoder', async () => {
  const key = await db.seed('text', { expiry: 600 });
  const { value, expiryTime } = await driver().get(key, { withExpiry: true, transcoder });
  assert.deepEqual([value, expiryTime], [[Buffer.from('text'), TEXT_FLAGS], await db.expiryOf(key)]);
});

const LATIN1 = Buffer.from('["secret café","b"]', 'latin1');

for (const [bytes, flags, cause] of [
  [LATIN1, JSON_FLAGS, /not valid UTF-8/],
  [LATIN1, 0, /not valid UTF-8/],
  [LATIN1, TEXT_FLAGS, /not valid UTF-8/],
  [Buffer.from('\ufeff{"secret":1}', 'utf16le'), JSON_FLAGS, /not valid UTF-8/],
  ['{"secret":NaN}', JSON_FLAGS, /not valid JSON/],
  ['', JSON_FLAGS, /not valid JSON/],
  ['{"secret":NaN}', 0, /treated as an object/],
  ['{"secret":1}', TEXT_FLAGS, /treated as an object/],
]) {
  test(`${JSON.stringify(String(bytes))} with flags ${flags} is refused, not wrecked`, async () => {
    const key = await seed(bytes, flags);
    for (const options of [{}, { atomicLock: true }, { transcoder: new couchbase.DefaultTranscoder() }]) {
      const { message } = await failure(
        driver().atomic(
          key,
          upserting((d) => ({ ...d, n: 1 })),
          options,
        ),
      );
      assert.match(message, cause);
      assert.ok(message.includes(key) && message.includes('transcoder') && !message.includes('secret'));
    }
    assert.deepEqual(await stored(key), [Buffer.from(bytes), flags]);
    await driver().atomic(
      key,
      upserting(() => [Buffer.from('{}'), JSON_FLAGS]),
      { transcoder },
    );
    assert.deepEqual(await db.read(key), {});
  });
}

test('data structures leave the other items as they were', async () => {
  const marked = await seed(`\ufeff[${A}, "a", "b"]`);
  assert.deepEqual(
    [(await driver().queueSize(marked)).value, (await driver().queuePop(marked)).value],
    [3, 'b'],
  );
  assert.equal(String((await stored(marked))[0]), `[${A},"a"]`);

  const [latin, alike] = [await seed(LATIN1), await seed(`[ ${A}, ${B} ]`)];
  await assert.rejects(driver().queuePop(latin), { name: 'UnsafeRewriteError' });
  await assert.rejects(driver().setRemove(alike, Number(A)), { name: 'UnsafeRewriteError' });
  await driver().setRemove(alike, 'absent');
  assert.deepEqual([(await stored(latin))[0], String((await stored(alike))[0])], [LATIN1, `[ ${A}, ${B} ]`]);
});
