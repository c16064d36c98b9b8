const Driver = require('couchbase-steward');
const { assert, callbackArguments, runNode, test, useCluster } = require('../helpers');

const db = useCluster();

/** Runs the body in a process of its own, with `server` and `driver`. The process must end by itself. */
const inProcess = (body, env) =>
  runNode(
    [
      '-e',
      `const Driver = require('couchbase-steward');
      (async () => {
        const server = await require('couchbase-steward/testing').startServer();
        const { cluster, collection } = await require('./test/helpers/connect').connect(server);
        const driver = Driver.create(collection, { retryTemporaryErrors: true, tempRetryInterval: 1 });
        await (${body})({ Driver, server, driver });
        await cluster.close();
        await server.stop();
      })()`,
    ],
    env,
  );

test('a callback that is no function throws', () => {
  const driver = Driver.create(db.collection);
  assert.throws(() => driver.get('k', {}, 'done'), {
    name: 'TypeError',
    message: /^callback must be a function/,
  });
  assert.throws(() => driver.getServerVersion({}), TypeError);
});

test('a call with a callback returns nothing, and one with undefined in its place gives a promise', async () => {
  const driver = Driver.create(db.collection);
  await new Promise((done) => assert.equal(driver.get(db.key(), done), undefined));
  assert.equal(await driver.get(db.key(), undefined, undefined), undefined);
  assert.deepEqual(await new Promise((done) => driver.get([], (...args) => done(args), undefined)), [
    null,
    [],
    [],
  ]);
});

test('a callback in the place of a forgotten argument hears of it', async () => {
  const [error] = await callbackArguments(Driver.create(db.collection), 'touch', db.key());
  assert.match(error.message, /^expiry must be/);
});

test('a falsy throw still reaches the callback as an error', async () => {
  const [error] = await callbackArguments(Driver.create(db.collection), 'atomic', db.key(), () =>
    Promise.reject(),
  );
  assert.ok(error instanceof Error);
});

test('a throw in a callback is an uncaught exception, not a second call or a rejection', async () => {
  const { code, stdout } = await inProcess(async ({ driver }) => {
    process.on('unhandledRejection', () => console.log('rejection'));
    for (const key of ['fine', {}]) {
      await new Promise((resolve) => {
        process.once('uncaughtException', ({ message }) => resolve(console.log(message)));
        driver.get(key, () => {
          console.log('called');
          throw new Error('uncaught');
        });
      });
    }
  });
  assert.deepEqual([code, stdout], [0, 'called\nuncaught\ncalled\nuncaught\n']);
});

test('no timer outlives its work', async () => {
  const { code, stdout } = await inProcess(async ({ Driver, driver }) => {
    const timers = () => process.getActiveResourcesInfo().filter((kind) => kind === 'Timeout').length;
    const before = timers();
    const landlord = new Driver.Landlord({ store: driver, ttl: 600_000 });
    const slow = async () => ({ action: 'upsert', value: 1 });
    await Promise.all([driver.atomic('a', slow), driver.atomic('a', slow)]);
    await landlord.withLease({ b: 1 }, () => {});
    await landlord.lease({ c: 1 });
    await landlord.lease({ c: 1 }, { wait: 600_000, signal: AbortSignal.timeout(30) }).catch(() => {});
    console.log(timers() - before);
  });
  assert.deepEqual([code, stdout], [0, '0\n']);
});

test('DEBUG logs operations, keys, retries and lease steps, and never a document', async () => {
  const { stderr } = await inProcess(
    async ({ Driver, server, driver }) => {
      server.fault({ reply: 'busy' });
      await driver.upsert('line\nbreak %s', 'top secret');
      await driver.atomic('other', () => ({ action: 'upsert', value: 'top secret' }));
      await (await new Driver.Landlord({ store: driver }).lease({ email: 'top secret' })).confirm();
    },
    { DEBUG: 'couchbase-driver' },
  );
  assert.ok(stderr.includes('upsert "line\\nbreak %s"'), stderr);
  assert.match(stderr, /TemporaryFailureError, retry 1/);
  assert.match(stderr, /lease \["email"\]/);
  assert.doesNotMatch(stderr, /secret/);
});

test('a failed query’s message has the server’s text, and the log has not', async () => {
  const body = async ({ server, driver }) => {
    const errors = [{ code: 4300, msg: 'The index secret already exists.' }];
    server.onHttp(() => ({ status: 409, body: { requestID: '1', status: 'errors', errors } }));
    await driver.query('CREATE INDEX secret').catch(({ code, message }) => console.log(code, message));
  };
  const { stdout, stderr } = await inProcess(body, { DEBUG: 'couchbase-driver' });
  assert.match(stdout, /4300.*The index secret already exists/);
  assert.deepEqual([/query/.test(stderr), /secret/.test(stderr)], [true, false]);
});
