// Random calls of the plain SDK, valid and not, for comparing two servers.
const { couchbase } = require('../helpers/connect');

const { LookupInSpec, MutateInSpec, MutateInMacro } = couchbase;
const RAW = {
  encode: ([text, flags]) => [Buffer.from(text, 'latin1'), flags],
  decode: (bytes, flags) => [bytes.toString('latin1'), flags],
};
const nested = (depth) => '['.repeat(depth) + ']'.repeat(depth);

// prettier-ignore
const BODIES = [
  '{}', '[]', '{"a":1,"b":{"c":[1,2,3],"d":"x"},"e":[],"f":null}', '{ "a" : [ 1 , "x" , { "c" : 2 } ] , "b" : { } }\n',
  ' [ 1, [2, 3] , {"a": 4} ] ', '[ ]', '{"a":9223372036854775807,"b":1.5,"e":-3,"f":99999999999999999999}', '{"a":1,"a":2}',
  '{"a.b":1,"\\u0061":2,"":3,"\xc3\xa9":4}', '{"a":{"a":{"a":[[1],[2]]}},"e":["x",true,null,1.0]}', '"text"', '7', ' 12 ', '-1',
  '18446744073709551615', '18446744073709551616', '007', '1 x', 'null', 'text', '{"a":', '', '\xff\x00', `{"a":1,"b":${nested(33)}}`,
];
// prettier-ignore
const PATHS = [
  'a', 'a', 'a', 'b', 'b', 'e', 'e', 'f', 'z', 'b.c', 'b.d', 'b.z', 'z.y', 'a.a.a', 'a[0]', 'a[2].c', 'a[3]', 'a[-1]', 'b.c[1]', 'e[0]', 'e[-1]',
  'e[9]', 'z[0]', 'z.y[0].x', '[0]', '[1]', '[1][0]', '[-1]', '[2].a', '[7]', '', '', '`a.b`', 'é', 'a..b', 'a.', '.a', 'a[', 'a[x]', 'a[-2]', 'a]', 'a[0]b',
  '`a', 'a"b', 'a[]', `${'a.'.repeat(31)}a`, `${'a.'.repeat(30)}a`, 'a'.repeat(1025),
];
// prettier-ignore
const ATTRIBUTES = [
  'x', 'x', 'x', 'x.a', 'x.a', 'x.b.c', 'x[0]', 'x.a[0]', 'x.a[-1]', 'y', 'y.a', '_s', '_s.a', '', '_', '!x', 'x'.repeat(16), 'x..a', 'x[',
  '$document.flags', '$document.value_bytes', '$document.value_crc32c', '$document.deleted', '$document.datatype', '$document.none', '$XTOC', '$none',
];
const VALUES = [
  1,
  1,
  2,
  'x',
  'x',
  null,
  true,
  1.5,
  [],
  [1, 'x'],
  {},
  { b: 1, a: [2] },
  'é',
  JSON.parse(nested(31)),
  JSON.parse(nested(33)),
  undefined,
];
const MACROS = [
  MutateInMacro.Cas,
  MutateInMacro.ValueCrc32c,
  new MutateInMacro('${$document.flags}'),
  new MutateInMacro('${none}'),
];

/** Gives a function that makes one call, as `{ name, method, args, options }`. A CAS is named, and filled in later. */
function callMaker({ pick, chance, below }) {
  const body = () => [pick(BODIES), pick([0x02000000, 0x02000000, 0, 0x03000002])];
  const maybe = (odds, options) => (chance(odds) ? options : {});
  const guard = () => maybe(0.3, { cas: pick(['current', 'current', 'stale']) });
  const expiry = () => ({
    ...maybe(0.3, { expiry: pick([1000, 5000]) }),
    ...maybe(0.2, { preserveExpiry: true }),
  });
  const place = () => (chance(0.3) ? [pick(ATTRIBUTES), { xattr: true }] : [pick(PATHS), {}]);

  function lookup() {
    return [pick(['get', 'get', 'exists', 'count']), ...place()];
  }

  function mutation() {
    const [path, own] = place();
    const options = { ...own, ...maybe(0.3, { createPath: true }) };
    const method = pick([
      'insert',
      'upsert',
      'upsert',
      'upsert',
      'replace',
      'remove',
      'arrayAppend',
      'arrayPrepend',
      'arrayInsert',
      'arrayAddUnique',
      'increment',
      'decrement',
    ]);
    // On a bare number, the data service answers these by writing something that is not JSON, and takes it for JSON.
    if (path === '[-1]' && /^replace|crement/.test(method)) return mutation();
    if (method === 'remove') return [method, path, options];
    if (method.endsWith('crement')) return [method, path, pick([1, 5, 0, 1.5, 2 ** 62]), options];
    if (method.startsWith('array') && chance(0.15))
      return [method, path, pick([[], [1, 2]]), { ...options, multi: true }];
    return [method, path, chance(own.xattr ? 0.15 : 0.02) ? pick(MACROS) : pick(VALUES), options];
  }

  const several = (make) => Array.from({ length: chance(0.01) ? 17 : chance(0.6) ? 1 : 2 + below(2) }, make);
  const mutateIn = () => [
    'mutateIn',
    [several(mutation)],
    { ...guard(), ...expiry(), ...maybe(0.3, { storeSemantics: below(3) }) },
  ];
  const lookupIn = () => ['lookupIn', [several(lookup)], maybe(0.2, { accessDeleted: true })];
  const upsert = () => ['upsert', [body()], expiry()];
  const others = [
    upsert,
    () => ['insert', [body()], maybe(0.3, { expiry: 1000 })],
    () => ['replace', [body()], { ...guard(), ...expiry() }],
    () => ['remove', [], guard()],
    () => [pick(['get', 'exists']), [], {}],
    () => [pick(['touch', 'getAndTouch']), [pick([0, 1000, 5000])], {}],
    () => (chance(0.5) ? ['getAndLock', [30], {}] : ['unlock', [], { cas: pick(['current', 'stale']) }]),
    () => [pick(['append', 'prepend']), [pick(['1', ' ', '}', ''])], guard()],
    () => [
      pick(['increment', 'decrement']),
      [pick([1, 10, 0])],
      { ...maybe(0.5, { initial: pick([0, 5]) }), ...maybe(0.3, { expiry: 1000 }) },
    ],
  ];
  return (isFirst) =>
    (isFirst && chance(0.75) ? upsert : chance(0.5) ? mutateIn : chance(0.3) ? lookupIn : pick(others))();
}

/** Sends a call that `callMaker` made, with `options.cas` filled in. */
function send(collection, key, method, args, options) {
  const own = { ...options, transcoder: RAW };
  const specs = (Spec) => args[0].map(([name, ...rest]) => Spec[name](...rest));
  if (method === 'unlock') return collection.unlock(key, options.cas, own);
  if (method === 'lookupIn') return collection.lookupIn(key, specs(LookupInSpec), own);
  if (method === 'mutateIn') return collection.mutateIn(key, specs(MutateInSpec), own);
  return (method in collection ? collection : collection.binary())[method](key, ...args, own);
}

module.exports = { callMaker, send };
