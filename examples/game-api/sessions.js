const { randomBytes } = require('node:crypto');
const { Driver } = require('couchbase-steward');
const { HttpError } = require('./input');

const LIFETIME_SECONDS = 3600;

module.exports = (driver) => ({
  async create(uid) {
    const sid = randomBytes(24).toString('hex');
    await driver.insert(`session::${sid}`, { type: 'session', sid, uid }, { expiry: LIFETIME_SECONDS });
    return sid;
  },

  /** Returns the uid for an Authorization header, and renews the session. */
  async resume(header = '') {
    const sid = /^Bearer +([0-9a-f]{48})$/i.exec(header)?.[1];
    try {
      if (sid) return (await driver.getAndTouch(`session::${sid}`, LIFETIME_SECONDS)).value.uid;
    } catch (error) {
      if (!Driver.isKeyNotFound(error)) throw error;
    }
    throw new HttpError(401, 'sign in first');
  },
});
