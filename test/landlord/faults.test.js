// Each step of a lease against rivals, lost packets and clocks. Rivals always write the very same body.
const { Landlord } = require('couchbase-steward');
const { assert, clockTest, failure, gate, serverTest, SHORT, useCluster } = require('../helpers');

const db = useCluster();
const BODY = { same: true };
const landlord = (options) => new Landlord({ store: db.collection, timeout: SHORT, ...options });
const always = { times: Infinity };

async function leaseTwo(options) {
  const [key, other] = db.keys(2);
  return { key, other, lease: await landlord(options).lease({ [key]: BODY, [other]: BODY }) };
}

const versionOf = async (key) => {
  if ((await db.read(key)) === undefined) return 'missing';
  // Before server 8, a lock hides the expiry too.
  return (await db.isLocked(key)) ? 'locked' : [await db.casOf(key), await db.expiryOf(key)];
};

async function expireAndRelease(key) {
  db.server.advance(7000);
  return landlord({ ttl: 60_000 }).lease({ [key]: BODY });
}

const RIVALS = {
  expired: () => db.server.advance(7000),
  removed: (key) => db.collection.remove(key),
  overwritten: (key) => db.collection.upsert(key, BODY, { expiry: 60 }),
  'leased again': expireAndRelease,
  'confirmed by the next owner': async (key) => (await expireAndRelease(key)).confirm(),
  'overwritten and locked': (key) =>
    db.collection.upsert(key, 'theirs').then(() => db.collection.getAndLock(key, 30)),
};

for (const confirmBy of ['touch', 'replace']) {
  for (const [what, interfere] of Object.entries(RIVALS)) {
    for (const method of ['confirm', 'extend', 'cancel']) {
      const define = /expire/.test(`${what} ${interfere}`) ? clockTest : serverTest;
      define(`${confirmBy}: ${method} leaves alone a key that was ${what}`, async () => {
        const { key, other, lease } = await leaseTwo({ confirmBy });
        await interfere(key);
        const before = await versionOf(key);
        await (method === 'cancel'
          ? lease.cancel()
          : assert.rejects(lease[method](), { name: 'ExpiredError', orphans: [] }));
        assert.deepEqual([await versionOf(key), await versionOf(other)], [before, 'missing']);
      });
    }
  }

  serverTest(`${confirmBy}: confirm waits out a short lock on its own document`, async () => {
    const { key, lease } = await leaseTwo({ confirmBy, timeout: 2500 });
    const { cas } = await db.collection.getAndLock(key, 30);
    setTimeout(() => db.collection.unlock(key, cas), 30);
    await lease.confirm();
    assert.equal(await db.expiryOf(key), 0);
  });

  serverTest(`${confirmBy}: a lock that stays fails the confirm and is named`, async () => {
    const { key, other, lease } = await leaseTwo({ confirmBy });
    await db.collection.getAndLock(key, 30);
    await assert.rejects(lease.confirm(), { name: 'StoreError', orphans: [key] });
    assert.equal(await db.read(other), undefined);
  });

  for (const effect of [{ lose: 'request' }, { disconnect: 'before' }, { reply: 'busy', times: 3 }]) {
    serverTest(`${confirmBy}: confirm retries through ${JSON.stringify(effect)}`, async () => {
      const key = db.key();
      const lease = await landlord({ confirmBy }).lease({ [key]: BODY });
      const fault = db.server.fault({ op: confirmBy, ...effect });
      await lease.confirm();
      assert.deepEqual(
        [await versionOf(key), fault.hits],
        [[lease.documents.get(key).etag, 0], effect.times ?? 1],
      );
    });
  }

  for (const effect of [{ lose: 'reply' }, { disconnect: 'after' }]) {
    serverTest(
      `${confirmBy}: after ${JSON.stringify(effect)} the key is an orphan, or recognised with uniqueValues`,
      async () => {
        const { key, lease } = await leaseTwo({ confirmBy });
        db.server.fault({ op: confirmBy, key, ...effect });
        const { name, orphans } = await failure(lease.confirm());
        assert.equal(name, 'StoreError');
        for (const each of lease.documents.keys())
          assert.equal(orphans.includes(each), (await db.read(each)) !== undefined);
        assert.ok(orphans.includes(key));

        const unique = await leaseTwo({ confirmBy, uniqueValues: true });
        db.server.fault({ op: confirmBy, key: unique.key, ...effect });
        await unique.lease.confirm();
        assert.deepEqual([await db.expiryOf(unique.key), await db.expiryOf(unique.other)], [0, 0]);
      },
    );
  }

  clockTest(
    `${confirmBy}: after a lost request, the next owner's identical document is not taken for ours`,
    async () => {
      const key = db.key();
      const lease = await landlord({ confirmBy }).lease({ [key]: BODY });
      const { reached } = db.server.fault({ op: confirmBy, key, lose: 'request' });
      const confirming = failure(lease.confirm());
      await reached;
      await (await expireAndRelease(key)).confirm();
      const theirs = await versionOf(key);
      assert.equal((await confirming).name, 'StoreError');
      assert.deepEqual(await versionOf(key), theirs);
    },
  );

  serverTest(
    `${confirmBy}: a refused write rolls back the keys already permanent, or names them`,
    async () => {
      for (const removable of [true, false]) {
        const { key, other, lease } = await leaseTwo({ confirmBy });
        db.server.fault({ op: confirmBy, key, reply: 'denied' });
        if (!removable) db.server.fault({ op: 'remove', key: other, reply: 'busy', ...always });
        const { name, internal, orphans } = await failure(lease.confirm());
        assert.deepEqual(
          [name, internal.name, orphans],
          ['StoreError', 'AuthenticationFailureError', removable ? [] : [other]],
        );
        assert.deepEqual(
          [await db.read(key), await db.read(other)],
          [undefined, removable ? undefined : BODY],
        );
      }
    },
  );

  clockTest(
    `${confirmBy}: a confirm held up in the network past the expiry ${confirmBy === 'touch' ? 'lands on' : 'misses'} the next owner`,
    async () => {
      const [key, delay] = [db.key(), gate()];
      const lease = await landlord({ confirmBy }).lease({ [key]: BODY });
      db.server.fault({ op: confirmBy, delay });
      db.server.fault({ op: 'replace', lose: 'request', ...always });
      await assert.rejects(lease.confirm(), { name: 'StoreError' });
      await expireAndRelease(key);
      delay.open();
      assert.equal((await db.expiryOf(key)) === 0, confirmBy === 'touch');
    },
  );
}

for (const effect of [{ lose: 'request' }, { lose: 'reply' }, { disconnect: 'after' }]) {
  clockTest(
    `${JSON.stringify(effect)} on an insert fails the lease, and the key is named and left to expire`,
    async () => {
      const [key, other, taken] = [db.key(), db.key(), await db.seed(1)];
      db.server.fault({ op: 'insert', key, ...effect });
      const error = await failure(landlord().lease({ [taken]: 1, [other]: 1, [key]: 1 }));
      assert.deepEqual([error.name, error.internal === error.cause], ['StoreError', true]);
      // A dropped connection takes the replies to the other inserts with it.
      assert.ok(error.orphans.includes(key) && (effect.disconnect || error.orphans.length === 1));
      db.server.advance(7000);
      assert.deepEqual(
        [await db.read(key), await db.read(other), await db.read(taken)],
        [undefined, undefined, 1],
      );
    },
  );

  serverTest(`${JSON.stringify(effect)} on the check or a remove is retried`, async () => {
    const [confirmed, cancelled] = [await leaseTwo(), await leaseTwo()];
    for (const op of ['get', 'remove']) db.server.fault({ op, ...effect });
    await confirmed.lease.confirm();
    await cancelled.lease.cancel();
    assert.deepEqual([await db.expiryOf(confirmed.key), await db.read(cancelled.key)], [0, undefined]);
  });
}

serverTest('an unknown insert that will never expire is an orphan', async () => {
  const [unknown, refused] = db.keys(2);
  db.server.fault({ key: unknown, lose: 'reply' });
  db.server.fault({ key: refused, reply: 'busy' });
  await assert.rejects(landlord({ ttl: 0 }).lease({ [unknown]: 1, [refused]: 1 }), { orphans: [unknown] });
});

serverTest('a failed rollback or cancel is reported', async () => {
  const { key, lease } = await leaseTwo();
  const free = db.key();
  for (const each of [key, free]) db.server.fault({ op: 'remove', key: each, reply: 'internal' });
  await assert.rejects(landlord().lease({ [free]: 1, [key]: 1 }, { wait: 1000 }), {
    name: 'CollisionError',
    keys: [key],
    orphans: [free],
  });
  await assert.rejects(lease.cancel(), { name: 'StoreError', orphans: [key] });
  assert.equal(lease.isCancelled, true);
});

serverTest('a touch reply without a CAS gives a true etag, and zero never reaches a remove', async (t) => {
  db.server.fault({ op: 'touch', omitCas: true, ...always });
  const confirmed = await leaseTwo();
  await confirmed.lease.confirm();
  for (const [key, { etag }] of confirmed.lease.documents) assert.equal(etag, await db.casOf(key));

  db.server.clearFaults();
  const guards = [];
  t.after(db.server.observe(({ request }) => request.op === 'remove' && guards.push(request.cas)));
  const { key, other, lease } = await leaseTwo();
  db.server.fault({ op: 'touch', key, omitCas: true });
  db.server.fault({ op: 'touch', key: other, reply: 'internal' });
  await assert.rejects(lease.confirm(), { name: 'StoreError', orphans: [] });
  assert.deepEqual([guards.length, guards.includes(0n), await db.read(key)], [2, false, undefined]);
});

serverTest('a document written between the check and its touch survives the rollback', async () => {
  const [{ key, other, lease }, delay] = [await leaseTwo({ timeout: 2000 }), gate()];
  const { reached } = db.server.fault({ op: 'touch', key, delay });
  db.server.fault({ op: 'touch', key: other, reply: 'internal' });
  const confirming = failure(lease.confirm());
  await reached;
  await db.collection.upsert(key, 'theirs');
  delay.open();
  assert.deepEqual([(await confirming).name, await db.read(key)], ['ExpiredError', 'theirs']);
});

serverTest(
  'limit: a document written between the check and its touch loses its expiry unnoticed',
  async () => {
    const [{ key, lease }, delay] = [await leaseTwo({ timeout: 2000 }), gate()];
    const { reached } = db.server.fault({ op: 'touch', key, delay });
    const confirming = lease.confirm();
    await reached;
    await db.collection.upsert(key, 'theirs', { expiry: 60 });
    delay.open();
    await confirming;
    assert.deepEqual([await db.read(key), await db.expiryOf(key)], ['theirs', 0]);
  },
);

serverTest('a touch is checked again before it is retried', async () => {
  const [{ key, lease }, delay] = [await leaseTwo({ timeout: 2000 }), gate()];
  const { reached } = db.server.fault({ op: 'touch', key, delay, reply: 'busy' });
  const confirming = failure(lease.confirm());
  await reached;
  await db.collection.upsert(key, BODY, { expiry: 60 });
  delay.open();
  assert.equal((await confirming).name, 'ExpiredError');
  assert.ok((await db.expiryOf(key)) > 0);
});

serverTest('near its end, a lease confirms by replace', async () => {
  await (await leaseTwo({ ttl: 1000 })).lease.confirm();
  assert.deepEqual(db.requests(), { insert: 2, replace: 2 });
});

serverTest(
  'a suspension that only the wall clock shows, even after the check, rules out touch',
  async (t) => {
    const [{ lease }, now] = [await leaseTwo(), Date.now];
    t.mock.method(Date, 'now', () => now() + (db.requests().get ? 4000 : 0));
    await lease.confirm();
    assert.deepEqual(db.requests(), { insert: 2, get: 2, replace: 2 });
  },
);

serverTest('the touch times out inside the margin', async (t) => {
  const touch = t.mock.method(db.collection, 'touch');
  await (await leaseTwo({ ttl: 3000, timeout: 60_000 })).lease.confirm();
  assert.deepEqual(
    touch.mock.calls.map(({ arguments: [, , { timeout }] }) => timeout <= 1500),
    [true, true],
  );
});
