const { randomBytes, randomUUID, scrypt, timingSafeEqual } = require('node:crypto');
const { promisify } = require('node:util');
const { CollisionError, Landlord } = require('couchbase-steward');
const { HttpError } = require('./input');

const hash = (password, salt) => promisify(scrypt)(password.normalize('NFKC'), salt, 32);
const publicPart = ({ uid, name, username }) => ({ uid, name, username });

/** Names that differ only in case, surrounding spaces or normal form share a key. */
function usernameKey(username) {
  // Through upper case, so that ß meets SS.
  const folded = username
    .normalize('NFKC')
    .trim()
    .toLowerCase()
    .toUpperCase()
    .toLowerCase()
    .normalize('NFKC');
  if (Buffer.byteLength(folded) > 200) throw new HttpError(400, 'username is too long');
  return `username::${folded}`;
}

module.exports = function accounts(driver) {
  // Both documents hold a fresh uid, so a lease can recognise them after a lost reply.
  const landlord = new Landlord({ store: driver, confirmBy: 'replace', uniqueValues: true });

  return {
    async create({ name, username, password }) {
      const [uid, salt] = [randomUUID(), randomBytes(16).toString('hex')];
      const secret = { salt, hash: (await hash(password, salt)).toString('hex') };
      const user = { type: 'user', uid, name, username: username.trim(), password: secret };
      try {
        const lease = await landlord.lease({
          [`user::${uid}`]: user,
          [usernameKey(username)]: { type: 'username', uid },
        });
        await lease.confirm();
      } catch (error) {
        throw error instanceof CollisionError ? new HttpError(409, 'that username is taken') : error;
      }
      return publicPart(user);
    },

    async authenticate({ username, password }) {
      const reference = await driver.get(usernameKey(username));
      const user = reference && (await driver.get(`user::${reference.value.uid}`))?.value;
      // Hashed even for an unknown name, so that the time taken does not tell.
      const given = await hash(password, user?.password.salt ?? 'nobody');
      if (user && timingSafeEqual(given, Buffer.from(user.password.hash, 'hex'))) return publicPart(user);
      throw new HttpError(401, 'wrong username or password');
    },
  };
};
