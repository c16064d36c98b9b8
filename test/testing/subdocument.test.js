const { assert, couchbase, failure, SHORT, test, useCluster } = require('../helpers');

const db = useCluster();
const { LookupInSpec: Look, MutateInSpec: Change, StoreSemantics } = couchbase;
const DOCUMENT = { n: 1, list: [1, 2], deep: { 'a.b': true }, text: 'x' };

test('a lookup answers each path, also when some fail', async () => {
  const paths = ['n', 'list[-1]', 'deep.`a.b`', 'nope', 'n.x', 'list[', 'list[5]'];
  const specs = [...paths.map((path) => Look.get(path)), Look.count('list'), Look.exists('nope')];
  const { content } = await db.collection.lookupIn(await db.seed(DOCUMENT), specs);
  assert.deepEqual(
    content.map(({ error, value }) => error?.name ?? value),
    [1, 2, true, 'PathNotFoundError', 'PathMismatchError', 'PathInvalidError', 'PathNotFoundError', 2, false],
  );
});

for (const [name, spec, expected] of [
  ['insert', Change.insert('m', 2), { m: 2 }],
  ['insert over a member', Change.insert('n', 2), 'PathExistsError'],
  ['upsert without parents', Change.upsert('a.b', 2), 'PathNotFoundError'],
  ['upsert with parents', Change.upsert('a.b', 2, { createPath: true }), { a: { b: 2 } }],
  ['replace', Change.replace('list[0]', 9), { list: [9, 2] }],
  ['remove', Change.remove('list[-1]'), { list: [1] }],
  ['append', Change.arrayAppend('list', [3, 4], { multi: true }), { list: [1, 2, 3, 4] }],
  ['prepend', Change.arrayPrepend('list', 0), { list: [0, 1, 2] }],
  ['append to a string', Change.arrayAppend('text', 0), 'PathMismatchError'],
  ['array insert', Change.arrayInsert('list[1]', 7), { list: [1, 7, 2] }],
  ['add unique twice', Change.arrayAddUnique('list', 2), 'PathExistsError'],
  ['counter', Change.decrement('n', 3), { n: -2 }],
  ['counter by zero', Change.increment('n', 0), 'DeltaInvalidError'],
]) {
  test(`mutation: ${name}`, async () => {
    const key = await db.seed(DOCUMENT);
    const sent = db.collection.mutateIn(key, [Change.upsert('first', true), spec]);
    const fails = typeof expected === 'string';
    await (fails ? assert.rejects(sent, { name: expected }) : sent);
    assert.deepEqual(await db.read(key), fails ? DOCUMENT : { ...DOCUMENT, first: true, ...expected });
  });
}

test('a mutation can create the document, and leaves other numbers exact', async () => {
  const key = db.key();
  await db.collection.mutateIn(key, [Change.arrayAppend('', 1)], { storeSemantics: StoreSemantics.Upsert });
  assert.deepEqual(await db.read(key), [1]);
  const text = await db.seed('{"big":12345678901234567891}');
  await db.collection.mutateIn(text, [Change.upsert('n', 1)]);
  assert.equal(await db.read(text), '{"big":12345678901234567891,"n":1}');
});

test('$document describes the document', async () => {
  const key = await db.seed('123456789');
  const { cas, content } = await db.collection.lookupIn(key, [Look.get('$document', { xattr: true })]);
  const { CAS, flags, value_bytes, value_crc32c, exptime } = content[0].value;
  assert.deepEqual(
    [BigInt(CAS), value_bytes, value_crc32c, exptime],
    [BigInt(cas.toString()), 9, '0xe3069283', 0],
  );
  assert.ok(flags);
});

const verbatim = {
  encode: (text) => [Buffer.from(text, 'latin1'), 0x02000000],
  decode: (bytes) => bytes.toString('latin1'),
};

for (const [source, spec, expected] of [
  [
    '{ "a" : 1.0,\n "b":"\\u00e9\xc3\xa9", "a":2 }\n',
    Change.upsert('a', 5),
    '{ "a" : 5,\n "b":"\\u00e9\xc3\xa9", "a":2 }\n',
  ],
  ['{ "a": 1 }', Change.upsert('b.c', 'é', { createPath: true }), '{ "a": 1 ,"b":{"c":"\xc3\xa9"}}'],
  ['{ }', Change.increment('n', 2), '{ "n":2}'],
  ['{ "a": 1, "b": [ 1 ], "c": 3 }', Change.remove('b'), '{ "a": 1,  "c": 3 }'],
  ['{ "a": 1, "b": 2 }', Change.remove('b'), '{ "a": 1 }'],
  ['[ 1 ]', Change.remove('[0]'), '[  ]'],
  ['[ 1, "]" ]', Change.arrayAppend('', 2), '[ 1, "]",2]'],
  ['{"a":[ 1 ] }', Change.arrayAppend('a', 2), '{"a":[ 1 ,2] }'],
  ['{"a":[  ] }', Change.arrayAppend('a', 2), '{"a":[2] }'],
  ['[ 1 , 2 ]', Change.remove('[1]'), '[ 1  ]'],
  ['[ 1, 2 ]', Change.arrayInsert('[2]', 3), '[ 1, 2 ,3]'],
]) {
  test(`a mutation splices ${JSON.stringify(source)} into ${JSON.stringify(expected)}`, async () => {
    const key = await db.seed(source, { transcoder: verbatim });
    await db.collection.mutateIn(key, [spec]);
    assert.equal((await db.collection.get(key, { transcoder: verbatim })).content, expected);
  });
}

test('a body that is not UTF-8 is not JSON', async () => {
  const key = await db.seed('{"a":"\xe9"}', { transcoder: verbatim });
  await assert.rejects(db.collection.mutateIn(key, [Change.upsert('b', 1)]), {
    name: 'DocumentNotJsonError',
  });
});

test('200,000 values can be appended at once', async () => {
  const key = await db.seed([]);
  await db.collection.mutateIn(key, [Change.arrayAppend('', Array(200_000).fill(0), { multi: true })]);
  assert.equal((await db.read(key)).length, 200_000);
});

const nested = (depth) => (depth ? [nested(depth - 1)] : 1);
const { Upsert, Insert } = StoreSemantics;

for (const [what, specs, storeSemantics, name = 'InvalidArgumentError'] of [
  ['a removal of the whole after a change', [Change.upsert('b', 1), Change.remove('')]],
  ['a removal of the whole before a change', [Change.remove(''), Change.upsert('b', 1)]],
  ['an empty body', [Change.upsert('', undefined)]],
  ['an empty member', [Change.upsert('b', undefined)]],
  // SDK 4.5 refuses this one itself, with a plain Error.
  [
    'an append of no values',
    [Change.arrayAppend('list', [], { multi: true })],
    undefined,
    /^(InvalidArgument)?Error$/,
  ],
  ['a remove that may create', [Change.remove('n')], Upsert],
  ['a remove that must create', [Change.remove('n')], Insert],
  ['a replace that may create', [Change.replace('n', 2)], Upsert],
  ['an array insert that may create', [Change.arrayInsert('list[0]', 2)], Upsert],
  ['an array insert with parents', [Change.arrayInsert('list[0]', 2, { createPath: true })]],
  [
    'a path of 32 parts',
    [Change.upsert(Array(32).fill('a').join('.'), 1, { createPath: true })],
    undefined,
    'PathTooBigError',
  ],
  ['a value nested 40 deep', [Change.upsert('b', nested(40))], undefined, 'ValueTooDeepError'],
]) {
  test(`${what} is refused`, async () => {
    const key = await db.seed(DOCUMENT);
    await assert.rejects(db.collection.mutateIn(key, specs, { storeSemantics }), { name });
    assert.deepEqual(await db.read(key), DOCUMENT);
  });
}

test('asking whether the empty path exists is refused', async () => {
  await assert.rejects(db.collection.lookupIn(await db.seed({}), [Look.exists('')]), {
    name: 'InvalidArgumentError',
  });
});

test('a lock is reported before a bad path, unless the CAS could be the lock’s', async () => {
  const key = await db.seed(DOCUMENT);
  const [{ cas }, bad] = [await db.collection.getAndLock(key, 30), [Change.replace('nope', 1)]];
  const { cause } = await failure(db.collection.mutateIn(key, bad, { timeout: SHORT }));
  assert.deepEqual(cause.retry_reasons, ['key_value_locked']);
  await assert.rejects(db.collection.mutateIn(key, bad, { cas }), { name: 'PathNotFoundError' });
});
