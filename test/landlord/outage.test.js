const { once } = require('node:events');
const { Landlord } = require('couchbase-steward');
const { assert, failure, serverTest, SHORT, sleep, test, useCluster } = require('../helpers');

const db = useCluster();
const landlord = (options) => new Landlord({ store: db.collection, timeout: SHORT, ttl: 9000, ...options });

function outage(milliseconds, effect) {
  const fault = db.server.fault({ times: Infinity, ...effect });
  void fault.reached.then(() => sleep(milliseconds)).then(fault.clear);
  return fault;
}

for (const effect of [
  { reply: 'busy' },
  { reply: 'tmpfail' },
  { lose: 'request' },
  { disconnect: 'before' },
]) {
  for (const method of ['confirm', 'extend']) {
    serverTest(`${method} retries through three timeouts of ${JSON.stringify(effect)}`, async () => {
      // The outage ends between two attempts. If it ended just as one timed out, that write would be ambiguous.
      let isOver = false;
      const key = db.key();
      const lease = await landlord({ onRetry: () => isOver && fault.clear() }).lease({ [key]: 1 });
      const fault = db.server.fault({ times: Infinity, ...effect });
      void fault.reached.then(() => sleep(SHORT * 3)).then(() => (isOver = true));
      await lease[method]();
      assert.ok(isOver);
      assert.equal((await db.expiryOf(key)) === 0, method === 'confirm');
    });
  }
}

serverTest('an outage at a renewal costs withLease nothing', async () => {
  const key = db.key();
  const { reached } = outage(300, { op: 'replace', reply: 'busy' });
  const work = (lease, signal) => reached.then(() => sleep(500)).then(() => signal.aborted);
  assert.equal(await landlord({ ttl: 2000 }).withLease({ [key]: 1 }, work), false);
  assert.equal(await db.expiryOf(key), 0);
});

serverTest('retrying ends with the lease, or after ten seconds', async (t) => {
  db.server.fault({ op: 'replace', reply: 'busy', times: Infinity });
  await assert.rejects((await landlord({ ttl: 1000 }).lease({ [db.key()]: 1 })).extend(), {
    name: 'StoreError',
  });

  const [lease, now] = [await landlord({ ttl: 0 }).lease({ [db.key()]: 1 }), Date.now];
  db.server.resetStats();
  t.mock.method(Date, 'now', () => now() + db.server.stats.requests.replace * 1001);
  await assert.rejects(lease.extend(1000), { name: 'StoreError' });
  assert.ok(db.requests().replace > 5 && db.requests().replace <= 10);
});

serverTest('once one key is lost, the others stop retrying', async () => {
  const [lost, busy] = db.keys(2);
  const lease = await landlord().lease({ [lost]: 1, [busy]: 1 });
  await db.collection.remove(lost);
  const fault = db.server.fault({ op: 'replace', key: busy, reply: 'busy', times: Infinity });
  await assert.rejects(lease.extend(), { name: 'ExpiredError' });
  assert.ok(fault.hits < 10);
});

serverTest('after a check that was held up, no key is confirmed by touch', async () => {
  const [slow, overwritten] = db.keys(2);
  const lease = await landlord().lease({ [slow]: 1, [overwritten]: 1 });
  const { reached } = outage(300, { op: 'get', key: slow, reply: 'busy' });
  const confirming = failure(lease.confirm());
  await reached.then(() => sleep(50));
  await db.collection.upsert(overwritten, 'theirs', { expiry: 60 });
  assert.equal((await confirming).name, 'ExpiredError');
  assert.ok((await db.expiryOf(overwritten)) > 0);
});

for (const [who, renew] of Object.entries({ 'a renewal': () => {}, 'the work': (lease) => lease.extend() })) {
  serverTest(
    `when ${who} fails to extend, the signal aborts and the keys stay until the work ends`,
    async () => {
      const key = db.key();
      db.server.fault({ op: 'replace', reply: 'denied' });
      let during;
      const work = async (lease, signal) => {
        await Promise.allSettled([once(signal, 'abort'), renew(lease)]);
        during = await sleep(50).then(() => db.read(key));
      };
      await assert.rejects(landlord({ ttl: 1000 }).withLease({ [key]: 1 }, work), {
        name: 'StoreError',
        orphans: [],
      });
      assert.deepEqual([during, await db.read(key)], [1, undefined]);
    },
  );
}

serverTest('orphans are on the lease’s own error, or else in a warning', async () => {
  db.server.fault({ op: ['replace', 'remove'], reply: 'denied', times: Infinity });
  const [first, own] = [db.key(), new Error('mine')];
  const short = landlord({ ttl: 2000 });
  await assert.rejects(
    short.withLease({ [first]: 1 }, (lease, signal) => once(signal, 'abort')),
    { name: 'StoreError', orphans: [first] },
  );
  for (const before of [async () => {}, (signal) => once(signal, 'abort')]) {
    const [key, warned] = [db.key(), once(process, 'warning')];
    const work = (lease, signal) => before(signal).then(() => Promise.reject(own));
    assert.equal(await failure(short.withLease({ [key]: 1 }, work)), own);
    const [{ code, orphans, message }] = await warned;
    assert.deepEqual([code, orphans, message.includes(key)], ['STEWARD_ORPHANS', [key], true]);
  }
});

for (const confirmBy of ['touch', 'replace']) {
  for (const [method, stored] of [
    ['confirm', 'mine'],
    ['extend', 'mine'],
    ['cancel', undefined],
  ]) {
    test(`${confirmBy}: with uniqueValues, ${method} follows somebody's touch, but not their write`, async () => {
      const [touched, written] = db.keys(2);
      const unique = landlord({ confirmBy, uniqueValues: true });
      const leases = [await unique.lease({ [touched]: 'mine' }), await unique.lease({ [written]: 'mine' })];
      await db.collection.touch(touched, 600);
      await db.collection.upsert(written, 'theirs');
      await leases[0][method]();
      if (method === 'cancel') await leases[1].cancel();
      else await assert.rejects(leases[1][method](), { name: 'ExpiredError' });
      assert.deepEqual([await db.read(touched), await db.read(written)], [stored, 'theirs']);
      if (method === 'confirm') assert.equal(await db.expiryOf(touched), 0);
    });
  }
}
