// Sends the same random scripts to the test server and to the cluster in COUCHBASE_URL, and compares all that they show.
// It leaves out what depends on the clock or on other keys: the value of a CAS, the second at which an expiry falls,
// and `$document`'s CAS, seqno, revid, vbucket_uuid and last_modified. SEED and SCRIPTS choose the scripts.
const { randomUUID } = require('node:crypto');
const { inspect, isDeepStrictEqual } = require('node:util');
const Driver = require('couchbase-steward');
const { assert, connect, external, ownServer, test, times } = require('../helpers');
const { seeded } = require('../simulation/world');
const { callMaker, send } = require('./scripts');

const [seed, count] = [Number(process.env.SEED ?? 1), Number(process.env.SCRIPTS ?? 4000)];
const CALLS = 6;
const AT_ONCE = 32;
/** The SDK resends to a locked document until it times out. */
const UNDER_LOCK = 120;

const withoutCas = (value) =>
  Buffer.isBuffer(value) ? value.toString('latin1').replace(/0x[\da-f]{16}/g, '<cas>') : value;
const failureOf = ({ name, context, cause, status_code = context?.status_code ?? cause?.status_code }) => {
  const reasons = context?.retry_reasons ?? cause?.retry_reasons ?? [];
  return /Timeout/.test(name)
    ? `timeout ${reasons}`
    : `${name} ${status_code} ${cause?.first_error_index ?? ''}`;
};

/** One script's document on one server. */
class Subject {
  cas = '1';
  lock;

  constructor(collection, key) {
    // Paths are compared as the bytes that the server sent.
    this.collection = Object.create(collection, { _subdocDecode: { value: (bytes) => bytes } });
    this.key = key;
  }

  async #ask(method, args, options = {}) {
    for (let timeout = this.lock ? UNDER_LOCK : 10_000; ; timeout *= 4) {
      try {
        return await send(this.collection, this.key, method, args, { ...options, timeout });
      } catch (error) {
        // On a busy machine, the short timeout can end before the first answer.
        if (failureOf(error) !== 'timeout ' || timeout > 10_000) return { error: failureOf(error) };
      }
    }
  }

  async answerTo([method, args, options]) {
    const cas = { current: this.lock ?? this.cas, stale: '1' }[options.cas];
    const result = (await this.#ask(method, args, { ...options, cas })) ?? {};
    if (method === 'getAndLock' && !result.error) this.lock = result.cas;
    const { error, content, value, exists } = result;
    const isPaths = method.endsWith('In') && content;
    return {
      error,
      exists,
      value: isPaths
        ? content.map((each) => (each.error ? failureOf(each.error) : withoutCas(each.value)))
        : (content ?? value),
    };
  }

  async state([method]) {
    const { error, content, cas } = await this.#ask('get', []);
    if (String(cas) === String(2n ** 64n - 1n)) return { content, isLocked: true };
    // A touch changes nothing if it comes in the same second as the last one.
    const isChanged = !/touch/i.test(method) && cas && String(cas) !== String(this.cas);
    Object.assign(this, { lock: undefined, cas: cas ?? this.cas });
    const paths = ['$document.exptime', '$XTOC', 'x', 'y', '_s'].map((path) => [
      'get',
      path,
      { xattr: true },
    ]);
    const [expiry, ...attributes] =
      (await this.answerTo(['lookupIn', [paths], { accessDeleted: true }])).value ?? [];
    const lifetime = error || !Number(expiry) ? 0 : Math.round((expiry - Date.now() / 1000) / 500);
    return { error, content, isChanged, lifetime, attributes };
  }
}

async function differenceIn(script, subjects) {
  for (const [step, call] of script.entries()) {
    const [ours, theirs] = await Promise.all(
      subjects.map(async (each) => ({ answer: await each.answerTo(call), state: await each.state(call) })),
    );
    if (isDeepStrictEqual(ours, theirs)) continue;
    const part = isDeepStrictEqual(ours.answer, theirs.answer) ? 'state' : 'answer';
    const show = (value) =>
      inspect(value, { depth: 5, breakLength: Infinity, compact: true, maxStringLength: 70 });
    return `${script
      .slice(0, step + 1)
      .map(show)
      .join('\n')}\n  ours:   ${show(ours[part])}\n  theirs: ${show(theirs[part])}`;
  }
}

test(
  `the test server answers as the cluster does (SEED=${seed})`,
  { skip: !external && 'needs a cluster' },
  async (t) => {
    // The test server does not compress, which `$document.datatype` would show.
    const plain = `${external.connectionString.includes('?') ? '&' : '?'}enable_compression=false`;
    const theirs = await connect({ ...external, connectionString: external.connectionString + plain });
    t.after(() => theirs.cluster.close());
    const ours = await ownServer(t, {
      versions: [await Driver.create(theirs.collection).getServerVersion()],
    });
    const [makeCall, prefix, differences] = [
      callMaker(seeded(seed)),
      `steward-test:${randomUUID().slice(0, 8)}:`,
      [],
    ];
    const scripts = times(count, () => times(CALLS, (step) => makeCall(step === 0))).entries();
    const compare = async () => {
      for (const [n, script] of scripts) {
        const difference = await differenceIn(
          script,
          [ours, theirs].map(({ collection }) => new Subject(collection, prefix + n)),
        );
        if (difference) differences.push(difference);
      }
    };
    await Promise.all(times(AT_ONCE, compare));
    differences.sort((a, b) => a.length - b.length);
    assert.equal(
      differences.length,
      0,
      `${differences.length} of ${count} scripts differ:\n\n${differences.slice(0, 10).join('\n\n')}`,
    );
  },
);
