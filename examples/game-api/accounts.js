const { randomBytes, randomUUID, scrypt, timingSafeEqual } = require('node:crypto');
const { promisify } = require('node:util');
const { CollisionError, UniqueIndex } = require('couchbase-steward');
const { fold, HttpError } = require('./input');

const hash = (password, salt) => promisify(scrypt)(password.normalize('NFKC'), salt, 32);
const publicPart = ({ uid, name, username }) => ({ uid, name, username });

module.exports = function accounts(driver) {
  const fields = { username: (user) => user.username };
  const users = new UniqueIndex({ store: driver, name: 'user', fields, normalize: fold });

  /** An account that a `username::` document points to has no claim yet, and gets it on first use. */
  async function adopt(username) {
    const uid = (await driver.get(`username::${fold(username)}`))?.value.uid;
    if (uid) for (const error of (await users.adopt([`user::${uid}`])).errors.values()) throw error;
  }

  return {
    async create({ name, username, password }) {
      const [uid, salt] = [randomUUID(), randomBytes(16).toString('hex')];
      const secret = { salt, hash: (await hash(password, salt)).toString('hex') };
      const user = { type: 'user', uid, name, username, password: secret };
      await adopt(username);
      await users.insert(`user::${uid}`, user).catch((error) => {
        throw error instanceof CollisionError ? new HttpError(409, 'that username is taken') : error;
      });
      return publicPart(user);
    },

    async authenticate({ username, password }) {
      await adopt(username);
      const user = (await users.findBy('username', username))?.value;
      // Hashed even for an unknown name, so that the response time does not reveal which names exist.
      const given = await hash(password, user?.password.salt ?? 'nobody');
      if (user && timingSafeEqual(given, Buffer.from(user.password.hash, 'hex'))) return publicPart(user);
      throw new HttpError(401, 'wrong username or password');
    },
  };
};
