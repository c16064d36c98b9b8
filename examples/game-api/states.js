const { HttpError } = require('./input');

const keyOf = (uid) => `user::${uid}::state`;
// We use a Map, so that a state named __proto__ is treated like any other.
const statesOf = (document) => new Map(Object.entries(document?.states ?? {}));

module.exports = (driver) => ({
  async get(uid, name) {
    const state = statesOf((await driver.get(keyOf(uid)))?.value).get(name);
    if (!state) throw new HttpError(404, 'no such state');
    return state;
  },

  async save(uid, name, previousVersion, data) {
    const state = { version: previousVersion + 1, data };
    await driver.update(keyOf(uid), (document) => {
      const states = statesOf(document);
      const version = states.get(name)?.version ?? 0;
      if (version !== previousVersion) throw new HttpError(409, `the state is at version ${version}`);
      return { type: 'state', uid, states: Object.fromEntries(states.set(name, state)) };
    });
    return state;
  },
});
