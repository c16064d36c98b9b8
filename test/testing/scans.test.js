const { assert, couchbase, test, times } = require('../helpers');
const { ownProcess } = require('../helpers/connect');

const { MutationState, PrefixScan, RangeScan, SamplingScan, ScanTerm } = couchbase;

test('scans give a collection’s live documents by prefix, range or sample', async (t) => {
  const { bucket, collection: other } = await ownProcess(t);
  const collection = bucket.scope('shop').collection('orders');
  const keys = [...times(300, (n) => `a${String(n).padStart(3, '0')}`), 'b', 'bé', 'é'];
  const writes = await Promise.all(keys.map((key) => collection.upsert(key, { key, pad: 'x'.repeat(200) })));
  await Promise.all([other.upsert('a999', 1), collection.upsert('gone', 1)]);
  writes.push(await collection.remove('gone'));
  await collection.mutateIn('b', [couchbase.MutateInSpec.upsert('x', 1, { xattr: true })]);
  writes.push(await collection.upsert('b', 'text', { expiry: 600 }));
  // The data service scans what is on its disk, and waits for that only if asked.
  const consistentWith = new MutationState(...writes.map(({ token }) => token));
  const scan = (type, options) => collection.scan(type, { consistentWith, ...options });
  const ids = async (type, options) => (await scan(type, options)).map(({ id }) => id).sort();

  for (const options of [{}, { idsOnly: true }, { batchByteLimit: 1, concurrency: 8 }])
    assert.deepEqual(await ids(new RangeScan(), options), keys);
  assert.deepEqual(await ids(new PrefixScan('b')), ['b', 'bé']);
  assert.deepEqual(await ids(new PrefixScan('none')), []);
  assert.deepEqual(await ids(new RangeScan(new ScanTerm('a010'), new ScanTerm('a012'))), [
    'a010',
    'a011',
    'a012',
  ]);
  assert.deepEqual(await ids(new RangeScan(new ScanTerm('a010', true), new ScanTerm('a012', true))), [
    'a011',
  ]);
  const sample = await ids(new SamplingScan(10, 1));
  assert.deepEqual([new Set(sample).size, sample.every((id) => keys.includes(id))], [10, true]);

  const only = new RangeScan(new ScanTerm('b'), new ScanTerm('b'));
  const [[found], [bare], read] = [
    await scan(only),
    await scan(only, { idsOnly: true }),
    await collection.get('b'),
  ];
  assert.deepEqual(
    [found.content, String(found.cas), found.expiryTime > 0, bare.content],
    ['text', String(read.cas), true, undefined],
  );
});
