// Extended attributes, macros and tombstones, through the plain SDK.
const { assert, couchbase, failure, clockTest, ownServer, test, useCluster } = require('../helpers');

const db = useCluster();
const { LookupInSpec: Look, MutateInSpec: Change, MutateInMacro: Macro, StoreSemantics } = couchbase;
const X = { xattr: true };

const stamp = (key, options) =>
  db.collection.mutateIn(key, [Change.upsert('user', 1, X), Change.upsert('_sys', 2, X)], options);
const valuesAt = async (key, paths, options) =>
  (
    await db.collection.lookupIn(
      key,
      paths.map((path) => Look.get(path, X)),
      options,
    )
  ).content.map(({ value }) => value);
const namesOn = async (key) => (await valuesAt(key, ['$XTOC'], { accessDeleted: true }))[0];

/** The server's status, which the SDK has no class for in many of these cases. */
const statusOf = async (call) => ((error) => (error.cause ?? error).status_code)(await failure(call));

for (const [what, act, left] of [
  ['upsert', (key) => db.collection.upsert(key, 2), ['_sys', 'user']],
  ['append', (key) => db.collection.binary().append(key, '0'), ['_sys', 'user']],
  ['increment', (key) => db.collection.binary().increment(key, 1), ['_sys', 'user']],
  ['touch', (key) => db.collection.touch(key, 60), ['_sys', 'user']],
  ['a set of the whole', (key) => db.collection.mutateIn(key, [Change.upsert('', 2)]), ['_sys', 'user']],
  ['remove', (key) => db.collection.remove(key), ['_sys']],
  ['a removal of the whole', (key) => db.collection.mutateIn(key, [Change.remove('')]), ['_sys']],
  ['expiry', (key) => db.collection.touch(key, 1).then(() => db.server.advance(3000)), ['_sys']],
  ['remove and upsert', (key) => db.collection.remove(key).then(() => db.collection.upsert(key, 1)), []],
]) {
  (what === 'expiry' ? clockTest : test)(
    `after ${what}, the attributes are ${JSON.stringify(left)}`,
    async () => {
      const key = await db.seed(1);
      await stamp(key);
      await act(key);
      assert.deepEqual(await namesOn(key), left);
    },
  );
}

test('attributes leave any body and its flags alone, and create an empty object', async () => {
  const [binary, fresh] = [await db.seed(Buffer.from([0xff, 0]), { expiry: 60 }), db.key()];
  await stamp(binary, { preserveExpiry: true });
  assert.deepEqual([await db.read(binary), (await db.expiryOf(binary)) > 0], [Buffer.from([0xff, 0]), true]);
  await stamp(binary);
  assert.deepEqual(await valuesAt(binary, ['$document.exptime', '$document.datatype', 'nope']), [
    0,
    ['xattr'],
    undefined,
  ]);
  await stamp(fresh, { storeSemantics: StoreSemantics.Insert });
  assert.deepEqual(await db.read(fresh), {});
});

test('attributes and the body change together or not at all, and members are sorted', async () => {
  const key = await db.seed({ n: 1 });
  const specs = (path) => [Change.increment(path, 1), Change.upsert('meta', { b: 1, a: 2 }, X)];
  await assert.rejects(db.collection.mutateIn(key, specs('n.x')), { name: 'PathMismatchError' });
  assert.deepEqual(await namesOn(key), []);
  assert.equal((await db.collection.mutateIn(key, specs('n'))).content[0].value, 2);
  assert.equal(JSON.stringify(await valuesAt(key, ['meta'])), '[{"a":2,"b":1}]');
});

test('macros describe the write itself', async () => {
  const key = await db.seed(0);
  const macros = { cas: Macro.Cas, seqno: Macro.SeqNo, crc: Macro.ValueCrc32c };
  const specs = Object.entries(macros).map(([name, macro]) =>
    Change.upsert(`m.${name}`, macro, { createPath: true }),
  );
  const { cas } = await db.collection.mutateIn(key, [...specs, Change.upsert('', 123456789)]);
  const [m, { seqno }] = await valuesAt(key, ['m', '$document']);
  assert.deepEqual(
    [Buffer.from(m.cas.slice(2), 'hex').readBigUInt64LE(), m.seqno, m.crc],
    [BigInt(String(cas)), seqno, '0xe3069283'],
  );
});

clockTest('$vbucket follows the moved clock, and a tombstone is found only on request', async () => {
  const key = await db.seed(1);
  const now = async () => Number((await valuesAt(key, ['$vbucket.HLC.now']))[0]);
  const before = await now();
  db.server.advance(100_000);
  assert.ok((await now()) >= before + 100);
  await db.collection.remove(key);
  await assert.rejects(valuesAt(key, ['$document']), { name: 'DocumentNotFoundError' });
  assert.deepEqual(await valuesAt(key, ['$document.deleted'], { accessDeleted: true }), [true]);
  await assert.rejects(namesOn(db.key()), { name: 'DocumentNotFoundError' });
});

test('bad attributes are refused with the server’s statuses', async () => {
  const key = await db.seed({});
  for (const [spec, status] of [
    [Change.upsert('x'.repeat(16), 1, X), 0x87],
    [Change.upsert('_', 1, X), 0x87],
    [Change.upsert('#a', 1, X), 0x87],
    [Change.upsert('$document.flags', 1, X), 0xd2],
    [Change.upsert('a', new Macro('${Mutation.nope}')), 0xd0],
    [Change.upsert('a', new Macro('${$document.nope}')), 0xcc],
    [Change.arrayAddUnique('a', Macro.Cas, { createPath: true }), 0x04],
    [Change.upsert('_big', 'x'.repeat(1024 * 1024), X), 0x03],
  ]) {
    assert.equal(await statusOf(db.collection.mutateIn(key, [spec])), status, spec._path);
  }
  assert.deepEqual(await namesOn(key), []);
});

test('before 7.6, a request may name one attribute only', async (t) => {
  const { collection } = await ownServer(t, { versions: ['7.2.4'] });
  const specs = [Change.upsert('a', 1, X), Change.upsert('b', 1, X)];
  assert.equal(
    await statusOf(collection.mutateIn('k', specs, { storeSemantics: StoreSemantics.Upsert })),
    0xcf,
  );
});
