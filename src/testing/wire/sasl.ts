import { createHash, createHmac, pbkdf2Sync, randomBytes } from 'node:crypto';
import { refuse, Status, type Reply } from './protocol';

export interface Credentials {
  username: string;
  password: string;
}

const DIGESTS = new Map([
  ['SCRAM-SHA512', 'sha512'],
  ['SCRAM-SHA256', 'sha256'],
  ['SCRAM-SHA1', 'sha1'],
]);
export const MECHANISMS = [...DIGESTS.keys(), 'PLAIN'].join(' ');

// Few rounds, because a quick connect matters more than the strength of a test password.
const ROUNDS = 16;

/** One connection's login, by PLAIN or by SCRAM (RFC 5802). */
export class Login {
  succeeded = false;
  #finish?: (message: string) => Reply;

  constructor(private readonly expected: Credentials) {}

  start(mechanism: string, message: string): Reply {
    this.succeeded = false;
    if (mechanism === 'PLAIN') {
      const [, username, password] = message.split('\0');
      return this.#conclude(username === this.expected.username && password === this.expected.password);
    }
    const digest = DIGESTS.get(mechanism) ?? refuse(Status.authError);
    const [, first, name, nonce] =
      /^n,[^,]*,(n=([^,]*),r=([^,]*).*)$/.exec(message) ?? refuse(Status.authError);
    const username = name?.replaceAll('=2C', ',').replaceAll('=3D', '=');
    const salt = randomBytes(16);
    const challenge = `r=${nonce}${randomBytes(8).toString('hex')},s=${salt.toString('base64')},i=${ROUNDS}`;

    this.#finish = (final) => {
      const [unproven, proof] = final.split(',p=');
      const hmac = (key: Buffer, text: string): Buffer => createHmac(digest, key).update(text).digest();
      const hash = (bytes: Buffer): Buffer => createHash(digest).update(bytes).digest();
      const transcript = `${first},${challenge},${unproven}`;
      const salted = pbkdf2Sync(this.expected.password, salt, ROUNDS, hash(salt).length, digest);
      const clientKey = hmac(salted, 'Client Key');
      const signature = hmac(hash(clientKey), transcript);
      const wanted = Buffer.from(clientKey.map((byte, at) => byte ^ signature.readUInt8(at)));
      const reply = this.#conclude(
        username === this.expected.username && proof === wanted.toString('base64'),
      );
      return {
        ...reply,
        value: Buffer.from(`v=${hmac(hmac(salted, 'Server Key'), transcript).toString('base64')}`),
      };
    };
    return { status: Status.authContinue, value: Buffer.from(challenge) };
  }

  step(message: string): Reply {
    const finish = this.#finish ?? refuse(Status.authError);
    this.#finish = undefined;
    return finish(message);
  }

  #conclude(valid: boolean): Reply {
    this.succeeded = valid;
    return valid ? { status: Status.ok } : refuse(Status.authError);
  }
}
