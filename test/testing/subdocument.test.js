const { assert, couchbase, serverTest, test, useCluster } = require('../helpers');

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

serverTest('stored attributes are refused, not faked', async () => {
  const sent = db.collection.mutateIn(await db.seed({}), [Change.upsert('meta', 1, { xattr: true })]);
  await assert.rejects(sent, { name: 'UnsupportedOperationError' });
});
