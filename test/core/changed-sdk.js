// Usage: node changed-sdk.js CHANGE TARGET. Takes one of the SDK's internals away, makes calls that rely on them, and
// prints for each what it was told and what it stored.
const Module = require('node:module');

const rename = (pattern) => ({ source: (code) => code.replace(pattern, '$&Renamed') });
/** Changes the CAS of each result that the SDK's collection gives. */
const onCas = (change) => ({
  collection(collection) {
    for (const method of ['get', 'lookupIn', 'insert', 'replace', 'mutateIn']) {
      const original = collection[method];
      collection[method] = async function (...args) {
        const result = await original.apply(this, args);
        return Object.assign(result, { cas: change(result.cas) });
      };
    }
  },
});
const textual = (cas) => ({ toString: () => String(cas), toJSON: () => String(cas) });

const CHANGES = {
  nothing: {},
  _data: rename(/\b_data\b/g),
  _op: rename(/\b_(op|path|flags)\b/g),
  _subdocDecode: rename(/\b_subdocDecode\b/g),
  _tracingConfig: rename(/\b_tracingConfig\b/g),
  _setupObservability: rename(/\b_setupObservability\b/g),
  observabilityInstruments: rename(/(?<=\.|get )_?observabilityInstruments\b/g),
  _logger: rename(/\b_(logger|reporter)\b/g),
  kvTimeout: rename(/(?<=\.|get )(kv|management)Timeout\b/g),
  conn: rename(/(?<=\.|get )conn\b/g),
  scope: rename(/(?<=(?:this|collection)\.|get )scope\b(?!\([a-z])/g),
  cluster: rename(/(?<=\.|get )cluster\b/g),
  transcoder: rename(/(?<=(?:this|_scope|_bucket|_cluster)\.|get )transcoder\b/g),
  'cas.raw': onCas(textual),
  'cas.constructor': onCas((cas) => ({ ...textual(cas), constructor: undefined })),
  'error.cause': { source: (code) => code.replace('this.cause = cause;', '') },
};

async function main(change, target) {
  let isChanged = !change.source;
  const compile = Module.prototype._compile;
  Module.prototype._compile = function (code, file, ...rest) {
    const changed = (/node_modules.couchbase.dist/.test(file) && change.source?.(code)) || code;
    isChanged ||= changed !== code;
    return compile.call(this, changed, file, ...rest);
  };
  const couchbase = require('couchbase');
  const Driver = require('couchbase-steward');
  const prefixed = {
    encode: (value) => [Buffer.from(`secret:${JSON.stringify(value)}`), 1],
    decode: (bytes) => JSON.parse(bytes.subarray(7)),
  };
  const clusters = await Promise.all(
    [undefined, prefixed].map((transcoder) =>
      couchbase.connect(target.connectionString, { ...target, transcoder }),
    ),
  );
  const [collection, secret] = clusters.map((cluster) =>
    cluster.bucket(target.bucketName).defaultCollection(),
  );
  const raw = { encode: (text) => [Buffer.from(text), 0x02000000], decode: String };
  const sdk = clusters[0].bucket(target.bucketName).defaultCollection();
  change.collection?.(collection);
  const driver = Driver.create(collection);
  const add = (document = { n: 0 }) => ({ ...document, n: document.n + 1 });

  /** For each call: the text that is stored before it, and the call. */
  const calls = {
    keyed: ['{"n":0}', (key) => driver.update(key, add, { idempotencyKey: 'a', rememberFor: 1000 })],
    exact: ['{"id":1895131128281567233,"n":0}', (key) => driver.update(key, add, { idempotencyKey: 'a' })],
    waiting: ['{"n":0}', (key) => driver.update(key, add, { waitForTransactions: true })],
    shared: [
      undefined,
      async (key) => {
        const [first] = await Promise.all([driver.update(key, add), driver.update(key, add)]);
        // This CAS is stale, so neither write may get through.
        await driver.replace(key, 'overwritten', { cas: first.cas }).catch(() => {});
      },
    ],
    transcoded: [undefined, (key) => Driver.create(secret).upsert(key, 1)],
    dated: [undefined, (key) => driver.upsert(key, 1, { expiry: new Date(Date.now() + 3_600_000) })],
    persisted: [undefined, (key) => driver.upsert(key, 1, { persist_to: 1 })],
    spec: ['{"n":0}', (key) => driver.mutateIn(key, [couchbase.MutateInSpec.upsert('n', 1)])],
    lease: [
      undefined,
      async (key) => (await new Driver.Landlord({ store: driver }).lease({ [key]: 1 })).confirm(),
    ],
    index: [
      undefined,
      (key) => new Driver.UniqueIndex({ store: driver, name: 'n', fields: { n: () => key } }).insert(key, 1),
    ],
  };
  const report = {};
  for (const [name, [before, call]] of Object.entries(calls)) {
    const key = `${target.prefix}:${name}`;
    if (before) await sdk.upsert(key, before, { transcoder: raw });
    const error = await call(key).then(
      () => undefined,
      ({ message }) => message,
    );
    const after = await sdk.get(key, { transcoder: raw }).then(
      ({ content }) => content,
      () => undefined,
    );
    const expiry = after && (await sdk.get(key, { withExpiry: true })).expiryTime;
    report[name] = {
      error,
      before,
      after,
      hours: expiry ? Math.round((expiry - Date.now() / 1000) / 3600) : 0,
    };
  }
  console.log(JSON.stringify({ isChanged, report }));
  await Promise.all(clusters.map((cluster) => cluster.close()));
}

if (require.main === module) main(CHANGES[process.argv[2]], JSON.parse(process.argv[3]));
module.exports = { CHANGES };
