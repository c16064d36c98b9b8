// What the SDK never sends, on a raw socket to a server of the test's own.
const { once } = require('node:events');
const net = require('node:net');
const fc = require('fast-check');
const { assert, ownServer, test } = require('../helpers');

function frame(opcode, { key = '', extras = 0, value = '', cas = 0n } = {}) {
  const body = [
    Buffer.isBuffer(extras) ? extras : Buffer.alloc(extras),
    Buffer.from(key),
    Buffer.from(value),
  ];
  const header = Buffer.alloc(24);
  header.set([0x80, opcode, 0, body[1].length, body[0].length]);
  header.writeUInt32BE(Buffer.concat(body).length, 8);
  header.writeBigUInt64BE(BigInt(cas), 16);
  return Buffer.concat([header, ...body]);
}

async function dial(t, server, { login = true } = {}) {
  const socket = net.connect(new URL(server.connectionString).port, '127.0.0.1').on('error', () => {});
  t.after(() => socket.destroy());
  const status = async (bytes) => {
    socket.write(bytes);
    return (await once(socket, 'data'))[0].readUInt16BE(6);
  };
  if (login) {
    assert.equal(
      await status(frame(0x21, { key: 'PLAIN', value: `\0${server.username}\0${server.password}` })),
      0,
    );
    assert.equal(await status(frame(0x89, { key: server.bucketName })), 0);
  }
  return { socket, status };
}

test('a malformed or oversized frame closes that connection only', async (t) => {
  const { server, collection } = await ownServer(t);
  const [oversized, overlapping] = [frame(0x01), frame(0x00)];
  oversized.writeUInt32BE(31 * 1024 * 1024, 8);
  overlapping[3] = 200;
  for (const bytes of [Buffer.alloc(24, 0x42), oversized, overlapping]) {
    const { socket } = await dial(t, server);
    socket.write(bytes);
    await once(socket, 'close');
    await collection.upsert('still', 'served');
  }
  assert.equal(server.stats.requests.upsert, 3);
});

test('a frame may arrive byte by byte', async (t) => {
  const { server, collection } = await ownServer(t);
  const { socket, status } = await dial(t, server);
  const bytes = frame(0x01, { key: 'slow', extras: 8, value: '42' });
  for (const byte of bytes.subarray(0, -1))
    await new Promise((sent) => socket.write(Buffer.of(byte), () => setImmediate(sent)));
  assert.equal(await status(bytes.subarray(-1)), 0);
  assert.equal((await collection.get('slow')).content, 42);
});

test('commands that take no CAS refuse one, and set and lookup honour it', async (t) => {
  const { server, collection } = await ownServer(t);
  const { status } = await dial(t, server);
  const cas = String((await collection.upsert('k', 1)).cas);
  for (const [opcode, extras] of [
    [0x00, 0],
    [0xa0, 1],
    [0x02, 8],
    [0x05, 20],
    [0x06, 20],
    [0x1c, 4],
    [0x1d, 4],
    [0x94, 4],
  ]) {
    assert.equal(await status(frame(opcode, { key: 'k', extras, cas })), 0x04);
  }
  const lookup = (cas) => status(frame(0xd0, { key: 'k', value: Buffer.alloc(4), cas }));
  const set = (key, cas) => status(frame(0x01, { key, extras: 8, value: '1', cas }));
  assert.deepEqual(
    [await lookup(cas), await lookup(5), await set('none', 5), await set('k', 5), await set('k', cas)],
    [0, 2, 1, 2, 0],
  );
  const lock = String((await collection.getAndLock('k', 30)).cas);
  assert.deepEqual([await lookup(lock), await set('k', cas), await set('k', lock)], [2, 9, 0]);
});

test('unknown commands, replica reads and strangers get the protocol’s refusals', async (t) => {
  const { server } = await ownServer(t);
  const { status } = await dial(t, server);
  assert.equal(await status(frame(0xef)), 0x81);
  assert.equal(await status(frame(0xda)), 0x04);
  assert.equal(await status(frame(0x83, { key: 'k' })), 0x07);
  const stranger = await dial(t, server, { login: false });
  assert.equal(await stranger.status(frame(0x00, { key: 'k' })), 0x24);
  assert.equal(await stranger.status(frame(0x21, { key: 'PLAIN', value: '\0Administrator\0wrong' })), 0x20);
});

test('any well-framed request gets an answer other than an internal error', async (t) => {
  const { server } = await ownServer(t);
  const { status } = await dial(t, server);
  const bytes = (maxLength) => fc.uint8Array({ maxLength }).map((array) => Buffer.from(array));
  const opcode = fc.constantFrom(0, 1, 2, 3, 4, 5, 0x0e, 0x1c, 0x94, 0x95, 0xa0, 0xbb, 0xd0, 0xd1);
  const request = fc.record({ key: fc.constantFrom('', 'k'), extras: bytes(8), value: bytes(24) });
  await fc.assert(
    fc.asyncProperty(opcode, request, async (code, parts) => (await status(frame(code, parts))) !== 0x84),
    { seed: 1, numRuns: 1000 },
  );
});
