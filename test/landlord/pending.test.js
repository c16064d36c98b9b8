// A durable write of the lease's own that is still pending when its document expires.
const { Driver, Landlord } = require('couchbase-steward');
const { assert, failure, ownCluster, sleep, test } = require('../helpers');

for (const uniqueValues of [false, true]) {
  test(`a pending confirm is never taken for a key that is gone (uniqueValues: ${uniqueValues})`, async (t) => {
    const { server, collection } = await ownCluster(t, {
      nodes: 2,
      replicas: 1,
      minimumDurability: 'majority',
    });
    const driver = Driver.create(collection);
    const landlord = new Landlord({
      store: driver,
      confirmBy: 'replace',
      ttl: 1000,
      timeout: 300,
      uniqueValues,
    });
    const lease = await landlord.lease({ k: 'mine' });
    const release = await server.hold('replication');
    const expired = (async () => {
      while (await driver.get('k')) await sleep(20);
    })();
    server.fault({ op: 'remove', delay: expired, times: Infinity });
    // The rollback's first remove that is answered finds no document.
    const patient = t.mock.method(collection, 'remove', function (key, options) {
      return Object.getPrototypeOf(collection).remove.call(this, key, { ...options, timeout: 5000 });
    });
    const error = await failure(lease.confirm());
    await release();
    while (!(await driver.get('k'))) await sleep(20);
    assert.deepEqual(
      [patient.mock.callCount() > 0, error.orphans, Driver.mayHaveApplied(error)],
      [true, ['k'], true],
    );
  });
}
