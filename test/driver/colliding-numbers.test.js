// Distinct numbers that round to one double. The oracle is the same change on bigints.
const fc = require('fast-check');
const Driver = require('couchbase-steward');
const { assert, test, times, useCluster } = require('../helpers');

const db = useCluster();
const driver = () => Driver.create(db.collection);
const transcoder = { encode: (text) => [Buffer.from(text), 0x02000000], decode: String };
const seed = (source) => db.seed(source, { transcoder });
const mutating = (change) => (value) => (change(value), value);
const [A, B, C] = times(3, (n) => 1895131128281567233n + BigInt(n));

async function after(source, change) {
  const key = await seed(source);
  await driver().update(key, change);
  return (await db.collection.get(key, { transcoder })).content;
}

/** What the function of an update is given. */
async function seen(source) {
  let copy;
  await after(source, (value) => ((copy = structuredClone(value)), value));
  return copy;
}

/** `spell` writes each bigint. */
const toText = (value, spell = String) =>
  JSON.stringify(value, (_, each) => (typeof each === 'bigint' ? `#${spell(each)}` : each)).replace(
    /"#([^"]+)"/g,
    '$1',
  );
const withBigints = (source) =>
  JSON.parse(source.replace(/-?\d{16,}/g, '"#$&"'), (_, each) =>
    /^#/.test(each) && typeof each === 'string' ? BigInt(each.slice(1)) : each,
  );

for (const [source, change] of [
  [`{"q":[${A},${B}],"n":${C}}`, mutating((d) => (d.q.shift(), d.q.push(d.n, 7)))],
  [
    `{"cur":{"id":${A}},"next":{"id":${B}},"log":[]}`,
    mutating((d) => d.cur.id && (d.log.push(d.cur), (d.cur = { id: d.next.id }))),
  ],
  [`{"id":${A},"parent":${B}}`, (d) => ({ ...d, parent: null })],
  [`{"a":${A},"b":${B}}`, ({ a, b }) => ({ a: b, b: a })],
  [`[${C},${A},${B},${A}]`, (d) => [...new Set(d)].sort((x, y) => (x < y ? -1 : 1))],
  [`[${A},${B}]`, (d) => d.slice(1)],
  [`[${A},1,2,${B}]`, (d) => d.reverse()],
  [`{"a":${A},"b":${B}}`, (d) => ({ ...d, c: d.b })],
  [`{"a":${A},"b":1895131128281567200}`, (d) => ({ c: d.b })],
  [`[{"id":${A}},{"id":${B}}]`, (d) => [{ ...d[1] }]],
  [`[{"id":${A},"n":1},{"id":${B},"n":2}]`, (d) => d.map((each) => ({ ...each, n: 0 }))],
  [`{"x":{"id":${A},"n":1},"y":{"id":${B},"n":2}}`, ({ x, y }) => ({ x: { ...y }, y: { ...x } })],
  [
    `{"current":{"id":${A},"name":"a"},"queue":[{"id":${B},"name":"b"}]}`,
    ({ queue }) => ({ current: { ...queue[0], started: true }, queue: [] }),
  ],
  [
    `{"current":{"id":${A},"name":"a"},"queue":[{"id":${B},"name":"b"}]}`,
    (d) => ({ ...d, current: { ...d.current, ...d.queue[0] } }),
  ],
  [
    `[{"id":${A},"main":true},{"id":${B},"main":false}]`,
    (d) => d.map((card) => ({ ...card, main: !card.main })),
  ],
  [`[{"id":${A},"main":true},{"id":${B},"main":false}]`, (d) => structuredClone(d).reverse()],
  [`{"head":${A},"rest":[${B}]}`, ({ rest }) => ({ head: rest[0], rest: [] })],
  [`{"head":${A},"rest":[${B}]}`, (d) => ({ ...d, head: d.rest[0], rest: [] })],
  [`{"head":${A},"rest":[${B}]}`, mutating((d) => (d.head = d.rest.shift()))],
  [`{"a":${A},"b":${B}}`, mutating((d) => ([d.a, d.b] = [d.b, d.a]))],
  [`[${A},${B}]`, (d) => d.reverse()],
  [`{"x":{"id":${A},"n":1},"y":{"id":${B},"n":2}}`, ({ x, y }) => ({ x: { ...y, n: 3 }, y: { ...x, n: 4 } })],
]) {
  test(`${source} through ${change} gives what it gives on bigints`, async () => {
    assert.equal(await after(source, change), toText(change(withBigints(source))));
  });
}

/** Each writes a bigint as a number, and keeps their order. */
const SPELLINGS = [
  (n) => `${n}`,
  (n) => `${n}e-18`,
  (n) => `${n}`.replace(/\d/, '0.$&'),
  (n) => `${n}`.replace(/\d/, '$&.'),
  (n) => `${n}e400`,
  (n) => `${n}e-400`,
];

test('colliding numbers end where the same change puts bigints, and no change is refused', async () => {
  const copies = [(each) => each, (each) => ({ ...each }), (each) => structuredClone(each)];
  const moves = (copy, at) => [
    (d) => ({ ...d, current: { ...copy(d.queue[0] ?? d.current), started: true }, queue: d.queue.slice(1) }),
    (d) => ({ ...d, current: copy(d.queue[0] ?? d.current), queue: [...d.queue.slice(1), copy(d.current)] }),
    (d) => ({ ...d, current: { ...d.current, ...d.queue[0] } }),
    (d) => ({ ...d, queue: d.queue.map((each) => ({ ...each, main: !each.main })) }),
    (d) => ({
      ...d,
      queue: d.queue.map((each, place) => (place === at ? { ...each, main: 'edited' } : copy(each))),
    }),
    (d) => ({ ...d, queue: d.queue.map(copy).reverse() }),
    (d) => ({ ...d, queue: d.queue.map(copy).filter((_, place) => place !== at) }),
    (d) => ({ ...d, queue: [{ name: 'new' }, ...d.queue.map(copy)] }),
    (d) => ({ ...d, head: d.rest[0] ?? 0, rest: d.rest.slice(1) }),
    mutating((d) => (d.head = d.rest.shift() ?? 0)),
    mutating((d) => d.queue.length && (d.current.id = d.queue.pop().id ?? 0)),
    mutating((d) => d.queue.reverse()),
    mutating((d) => d.rest.pop()),
    mutating((d) => (d.current.main = 'edited')),
    (d) => ({ ...copy(d), n: 1 }),
    (d) => ({
      ...d,
      rest: [...d.rest, d.head, d.current.id ?? 0].toSorted((x, y) => (x < y ? -1 : x > y ? 1 : 0)),
    }),
    (d) => ({ ...d, rest: [...new Set([...d.rest, d.head, ...d.queue.map(({ id = 0 }) => id)])] }),
    (d) => ({ ...d, queue: d.queue.filter(({ id }) => id !== d.head), isNewer: d.current.id > d.head }),
  ];
  const step = fc
    .tuple(fc.constantFrom(...copies), fc.nat(1), fc.nat(17))
    .map(([copy, at, move]) => moves(copy, at)[move]);
  const near = fc.constantFrom(A, 10n ** 18n, 10n ** 24n, 2n ** 63n, 2n ** 53n, 1895131128281570000n);
  const offsets = fc.array(
    fc.bigInt(-300n, 300n).chain((n) => fc.constantFrom(n, n % 3n)),
    { minLength: 5, maxLength: 5 },
  );
  const property = fc.asyncProperty(
    near,
    offsets,
    fc.constantFrom(1n, -1n),
    // The others put a point at a fixed place, which keeps the order only among numbers of one length.
    fc.constantFrom(...SPELLINGS),
    fc.array(step, { minLength: 1, maxLength: 3 }),
    async (base, each, sign, chosen, steps) => {
      const ids = each.map((offset) => sign * (base + offset));
      const hasOneLength = new Set(ids.map((id) => `${id}`.length)).size === 1;
      const spell =
        hasOneLength && ids.every((id) => id % 10n !== 0n && id * sign > 2n ** 54n) ? chosen : String;
      const [a, b, c, head, last] = ids;
      const queue = [
        { id: b, name: 'b', main: true },
        { id: c, name: 'c', main: false },
      ];
      const exact = { current: { id: a, name: 'a', main: false }, queue, head, rest: [last] };
      const [source, change] = [toText(exact, spell), (d) => steps.reduce((value, move) => move(value), d)];
      assert.equal(await after(source, change), toText(change(exact), spell));
    },
  );
  await fc.assert(property, { seed: 1, numRuns: Number(process.env.RUNS ?? 1000) });
});

test('dense runs of 10,000 numbers keep their text and their order', async () => {
  const change = (list) => list.toSorted((x, y) => (x < y ? 1 : -1)).filter((_, at) => at % 7);
  for (const [first, spell] of [
    [A, String],
    [-A, String],
    // Every hundredth of these has only 15 significant digits, with too few doubles between them for the rest.
    [12345678901234501n, String],
    [2n ** 53n - 5000n, String],
    [10n ** 24n + 1n, (n) => `1.${`${n}`.slice(1)}7`],
  ]) {
    const list = times(10_000, (n) => first + BigInt((n * 7919) % 10_000));
    assert.equal(await after(toText(list, spell), change), toText(change(list), spell));
  }
});

test('a short number reads as itself, and so does a long one with no collision nearby', async () => {
  const round = 1895131128281570000n;
  const values = await seen(
    toText([round - 1n, round, round + 1n, 9007199254740993n, 7, 0.1]).replace(
      ']',
      ',0.12345678901234567890,1e999,-0]',
    ),
  );
  assert.deepEqual(values.slice(3), [9007199254740992, 7, 0.1, 0.12345678901234568, Infinity, -0]);
  assert.ok(values[0] < values[1] && values[1] === Number(round) && values[1] < values[2]);
  assert.deepEqual(await seen('[0.10000000000000001,19.989999999999998]'), [0.1, 19.99]);
});

test('an ordinary number that a change makes up is never taken for a long one of the document', async () => {
  for (const long of [
    '1.00000000000000000001',
    '0.99999999999999999999',
    '1.0000000000000001',
    '1e-400',
    '-1e-400',
  ])
    assert.equal(
      await after(`[${long}]`, (d) => [1, 0, ...d, d[0] < 1]),
      `[1,0,${long},${long[0] !== '1' || long[1] === 'e'}]`,
    );
  const crowded = ['1', ...times(100, (n) => `1.000000000000000${100 + n}1`), '1.00000000000001'];
  assert.equal(await after(`[${crowded}]`, (d) => [d[0] + 1, ...d.reverse()]), `[2,${crowded.toReversed()}]`);
});

test('a long spelling of an ordinary number stays with it, and does not spread to a new one', async () => {
  const source = '{"rate":0.10000000000000001}';
  assert.equal(await after(source, (d) => ({ ...d, fee: 0.1 })), '{"rate":0.10000000000000001,"fee":0.1}');
  assert.equal(await after(source, (d) => ({ old: d.rate })), '{"old":0.10000000000000001}');
});

test('the result holds what a read gives', async () => {
  const [key, read] = [await seed(`{"a":${A},"b":[${B}]}`), { a: Number(A), b: [Number(B)] }];
  assert.deepEqual(await driver().atomic(key, (value) => ({ action: 'noop', value })), read);
  assert.equal(await driver().atomic(key, (d) => ({ action: 'noop', value: d.b[0] })), Number(B));
  assert.deepEqual((await driver().update(key, (d) => Object.freeze({ ...d, n: 1 }))).value, {
    ...read,
    n: 1,
  });
});

test('a limit: a number from outside the document is rounded, and may be taken for one of its ids', async () => {
  assert.equal(await after(`[${A},${B}]`, (d) => [...d, Number(C)]), `[${A},${B},${A}]`);
});
