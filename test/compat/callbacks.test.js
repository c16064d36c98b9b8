// async.waterfall and its like pass a callback's arguments on by position, so their number is part of the contract.
const Driver = require('couchbase-steward');
const { wrap } = require('couchbase-steward/couchnode');
const { assert, callbackArguments, ownServer, test } = require('../helpers');

const DESIGN = { views: { all: { map: 'function () {}' } } };
const lockOf = async (driver) => (await driver.getAndLock('hit')).cas;

/** By the object: its method, the arguments, and what follows the error. Each starts with a document at `hit`. */
// prettier-ignore
const CALLBACKS = {
  driver: [
    ...['get', 'getAndLock', 'remove'].flatMap((method) => [[method, ['hit'], 'result'], [method, ['miss'], 'result']]),
    ['get', [null], 'result'],
    ['remove', [''], 'result'],
    ['get', [['hit', 'miss']], 'results misses'],
    ['get', [[]], 'results misses'],
    ['get', [['hit'], { missing: false }], 'results'],
    ['insert', ['new', 1], 'result'],
    ['upsert', ['hit', 1], 'result'],
    ...['upsert', 'remove', 'noop'].flatMap((action) => ['hit', 'miss'].map((key) => ['atomic', [key, (n = 1) => ({ action, value: n })], 'result'])),
    ['getServerVersion', [], 'version'],
    ['getMulti', [['hit']], 'results'],
    ['unlock', ['hit', lockOf], 'result'],
    ['query', ['SELECT 1'], 'rows meta'],
  ],
  couchnode: [
    ...['hit', 'miss', ['hit', 'miss'], []].flatMap((keys) => [
      ...['get', 'getAndLock', 'getReplica'].map((method) => [method, [keys], 'results cas misses']),
      ...['counter', 'getAndTouch'].map((method) => [method, [keys, 5], 'results cas misses']),
      ...['append', 'prepend'].map((method) => [method, [keys, '1'], 'cas misses']),
      ['touch', [keys, 5], 'cas misses'],
      ['remove', [keys], 'cas misses'],
    ]),
    ['insert', [{ hit: 1, new: 1 }], 'cas existing'],
    ['replace', [{ hit: 1, miss: 1 }], 'cas misses'],
    ['upsert', [{ hit: 1 }], 'cas misses'],
    ['unlock', ['hit', lockOf], 'results misses'],
    ['query', ['SELECT 1'], 'results meta'],
  ],
  // The manual names no result for the writes, but the SDK 2 manager behind couchnode gave `true`.
  manager: [
    ['insertDesignDocument', ['d', DESIGN], 'done'],
    ['upsertDesignDocument', ['d', DESIGN], 'done'],
    ['getDesignDocument', ['d'], 'doc'],
    ['getDesignDocuments', [], 'docs'],
    ['removeDesignDocument', ['d'], 'done'],
    ['flush', [], 'done'],
  ],
  landlord: [['lease', [{ new: 1 }], 'lease']],
  lease: [['confirm', [], 'lease'], ['cancel', [], 'lease']],
  store: [
    ['insert', [new Map([['hit', 1]]), { ttl: 0 }], 'result'],
    ['touch', [['miss'], { ttl: 0 }], 'result'],
    ['remove', [['miss']], 'result'],
  ],
};

test('every callback gets the number of arguments that its manual gives', async (t) => {
  const { server, collection } = await ownServer(t);
  server.onHttp(({ path }) =>
    path === '/query/service' ? { body: { requestID: '1', status: 'success', results: [] } } : undefined,
  );
  const driver = Driver.create(collection);
  const landlord = new Driver.Landlord({ store: driver });
  const targets = {
    driver,
    couchnode: wrap(driver),
    manager: driver.manager(),
    landlord,
    store: landlord.store,
  };
  for (const [name, rows] of Object.entries(CALLBACKS)) {
    for (const [method, given, expected] of rows) {
      await driver.manager().flush();
      await driver.insert('hit', 1);
      const args = await Promise.all(given.map((each) => (each === lockOf ? lockOf(driver) : each)));
      const [error, ...rest] = await callbackArguments(
        targets[name] ?? (await landlord.lease({ new: 1 })),
        method,
        ...args,
      );
      const label = `${name}.${method}(${JSON.stringify(given)})`;
      assert.deepEqual(
        [error, rest.length],
        [method === 'getMulti' ? 0 : null, expected.split(' ').length],
        label,
      );
    }
  }
});
