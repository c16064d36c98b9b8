// The SDK's spans and metrics are skipped only when nobody can read them.
const Driver = require('couchbase-steward');
const { assert, connect, couchbase, test: anyTest, useCluster } = require('../helpers');

const db = useCluster();
const skip = !('observabilityInstruments' in couchbase.Collection.prototype) && 'this SDK has no spans';
const test = (name, body) => anyTest(name, { skip }, body);

async function connected(t, options) {
  const connection = await connect(db.target, options);
  t.after(() => connection.cluster.close());
  return connection;
}

/** How many spans and measurements one write and one read make. */
async function observed(t, { collection }, { target = collection, options } = {}) {
  const { tracer, meter } = collection.observabilityInstruments;
  const spies = [t.mock.method(tracer, 'requestSpan'), t.mock.method(meter, 'valueRecorder')];
  const [driver, key] = [target === 'sdk' ? collection : Driver.create(target), db.key()];
  await driver.upsert(key, 1, options);
  assert.equal((await driver.get(key, options)).content, 1);
  return spies.map(({ mock }) => [mock.callCount(), mock.restore()][0]);
}

async function seesEverything(t, connection, settings) {
  const plain = await observed(t, connection, { ...settings, target: 'sdk' });
  assert.ok(plain.every((count) => count > 0));
  assert.deepEqual(await observed(t, connection, settings), plain);
}

const span = () => ({
  name: '',
  setAttribute() {},
  addEvent() {},
  setStatus() {},
  end() {},
  isRecording: () => true,
});

test('with nobody to read them, none are made', async (t) => {
  for (const options of [{}, { tracingConfig: { enableTracing: false } }])
    assert.deepEqual(await observed(t, await connected(t, options)), [0, 0]);
});

for (const [name, option] of Object.entries({
  tracer: { requestSpan: span },
  meter: { valueRecorder: () => ({ recordValue() {} }) },
  logger: { info() {} },
})) {
  test(`an app with a ${name} gets them all`, async (t) =>
    seesEverything(t, await connected(t, { [name]: option })));
}

test('a logger that is an instance of a class gets them all', async (t) => {
  class Logger extends couchbase.NoOpLogger {
    info(line) {
      return line;
    }
  }
  await seesEverything(t, await connected(t, { logger: new Logger() }));
});

for (const variable of ['CNLOGLEVEL', 'CBPPLOGLEVEL']) {
  test(`an app with ${variable} gets them all`, async (t) => {
    process.env[variable] = 'error';
    t.after(() => delete process.env[variable]);
    await seesEverything(t, await connected(t));
  });
}

test('a call with a parentSpan gets them all', async (t) => {
  const parentSpan = db.collection.observabilityInstruments.tracer.requestSpan('request');
  await seesEverything(t, db, { options: { parentSpan } });
});

test('on any doubt about the SDK’s shape, calls take the plain path', async (t) => {
  for (const change of [
    ({ cluster }) => void (cluster._setupObservability = undefined),
    ({ cluster }) => void (cluster._setupObservability = assert.fail),
    ({ cluster }) => void (cluster._logger = { _logger: undefined }),
    ({ collection }) => new Proxy(collection, {}),
    ({ collection }) => new (class extends couchbase.Collection {})(collection.scope, collection.name),
  ]) {
    const connection = await connected(t);
    await seesEverything(t, connection, { target: change(connection) });
  }
});

anyTest(
  'patches see every call, whenever they were made, and the app’s objects stay as they are',
  async (t) => {
    const { cluster, collection } = await connected(t);
    const state = () =>
      [cluster, collection].map((object) => Object.entries(Object.getOwnPropertyDescriptors(object)));
    const [before, driver, key] = [state(), Driver.create(collection), db.key()];
    await driver.counter(key, 1, { initial: 1 });
    assert.deepEqual([state(), driver.collection === collection], [before, true]);
    const spies = [
      t.mock.method(collection, 'get'),
      t.mock.method(couchbase.Collection.prototype, 'replace'),
    ];
    await driver.update(key, (n) => n + 1);
    assert.deepEqual(
      spies.map(({ mock }) => mock.callCount()),
      [1, 1],
    );
  },
);
