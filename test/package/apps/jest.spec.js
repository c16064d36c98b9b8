// Jest runs this, and the library, in a sandbox with built-ins of its own.
// The SDK needs this, and jsdom lacks it.
globalThis.TextDecoder ??= require('node:util').TextDecoder;
const { runInNewContext } = require('node:vm');
const { connect } = require('couchbase');
const { Driver, Landlord } = require('couchbase-steward');
const { startServer } = require('couchbase-steward/testing');

// The SDK's reporters need Node's own `setInterval`, which jsdom replaces.
const QUIET = { tracingConfig: { enableTracing: false }, metricsConfig: { enableMetrics: false } };

let server, cluster, driver;

beforeAll(async () => {
  server = await startServer({ latency: 1 });
  cluster = await connect(server.connectionString, { ...server, ...QUIET });
  driver = Driver.create(cluster.bucket(server.bucketName));
});
afterEach(() => jest.useRealTimers());
afterAll(async () => {
  await cluster?.close();
  await server.stop();
});

test('values from any realm are stored', async () => {
  const expiry = runInNewContext('new Date(Date.now() + 60000)');
  await driver.upsertMany(runInNewContext('new Map([["a", { n: 1 }]])'), { expiry });
  await driver.upsert('b', Buffer.from('bytes'));
  expect((await driver.get(new Set(['a', 'b']))).map(({ value }) => value)).toEqual([
    { n: 1 },
    Buffer.from('bytes'),
  ]);
  expect(server.stats.requests.upsert).toBe(2);
});

test('a callback fires under fake timers', async () => {
  jest.useFakeTimers();
  expect(await new Promise((done) => driver.get(['nobody'], (...args) => done(args)))).toEqual([
    null,
    [],
    ['nobody'],
  ]);
});

test('a key that had a conflict is served under fake timers, and after them', async () => {
  jest.useFakeTimers();
  let runs = 0;
  const { value } = await driver.atomic('n', async (n = 0) => {
    if (runs++ === 0) await driver.upsert('n', 10);
    return { action: 'upsert', value: n + 1 };
  });
  expect([value, jest.getTimerCount()]).toEqual([11, 0]);
  jest.useRealTimers();
  expect(await driver.atomic('n', (n) => ({ action: 'noop', value: n }))).toBe(11);
});

test('a wait for a taken key ends under fake timers', async () => {
  jest.useFakeTimers();
  await driver.upsert('taken', 1);
  const leasing = new Landlord({ store: driver }).lease({ taken: 2 }, { wait: 50 });
  await expect(leasing).rejects.toMatchObject({ code: 'ECOLLISION' });
});

test('a lease can be disposed of without Symbol.asyncDispose', async () => {
  const lease = await new Landlord({ store: driver }).lease({ scoped: 1 });
  expect('undefined' in lease).toBe(false);
  await lease[Symbol.asyncDispose ?? Symbol.for('Symbol.asyncDispose')]();
  expect(await driver.get('scoped')).toBeUndefined();
});

test('locks and leases work with the sandbox’s signals', async () => {
  const [landlord, controller] = [new Landlord({ store: driver }), new AbortController()];
  const options = { signal: controller.signal };
  expect(await landlord.withLease({ leased: 1 }, () => 1, options)).toBe(1);
  expect(await landlord.withLock('lock', () => 2)).toBe(2);
  const aborted = landlord.withLock('lock', () => controller.abort(), options);
  await expect(aborted).rejects.toMatchObject({ name: 'AbortError' });
  await expect(driver.upsert('unsent', 1, options)).rejects.toMatchObject({ name: 'AbortError' });
});
