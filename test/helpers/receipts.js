const { couchbase } = require('./connect');

/** What a keyed update was told: its value and `isRepeat`, or the name of its error. */
const told = (call) =>
  call.then(
    ({ value, isRepeat }) => [value, isRepeat],
    ({ name }) => name,
  );

const attributeOf = async ({ collection }, key) =>
  (await collection.lookupIn(key, [couchbase.LookupInSpec.get('steward', { xattr: true })])).content[0].value;

const setAttribute = ({ collection }, key, value) =>
  collection.mutateIn(key, [couchbase.MutateInSpec.upsert('steward', value, { xattr: true })]);

module.exports = { attributeOf, setAttribute, told };
