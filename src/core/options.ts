/** Turns callers' options into checked copies under the SDK 4 names. Unknown keys are left behind. */
import type { GetOptions, InsertOptions, Transcoder } from 'couchbase';
import {
  checkArray,
  checkBoolean,
  checkCas,
  checkExpiry,
  checkOptions,
  checkString,
  hasMethods,
  numberCheck,
  oneOf,
  optional,
  wrongType,
} from './checks';
import { isPolled } from './classify';

export interface CheckedRead {
  timeout?: number;
  transcoder?: Transcoder;
  parentSpan?: GetOptions['parentSpan'];
  withExpiry?: boolean;
  project?: string[];
}

export interface CheckedWrite extends CheckedRead {
  cas?: string;
  expiry?: number;
  preserveExpiry?: boolean;
  durabilityLevel?: InsertOptions['durabilityLevel'];
  durabilityPersistTo?: number;
  durabilityReplicateTo?: number;
  /** Translated when the write is sent, since that depends on the bucket. */
  persist_to?: number;
}

const checkTimeout = numberCheck('milliseconds from 0 to 2^31 - 1', (n) => n >= 0 && n < 2 ** 31);
const checkLevel = oneOf(0, 1, 2, 3, 'none', 'majority', 'majorityAndPersistActive', 'persistToMajority');
const nodesUpTo = (most: number) =>
  numberCheck(`a whole number from 0 to ${most}`, (n) => Number.isInteger(n) && n >= 0 && n <= most);
const [upTo3, upTo4, upTo5] = [nodesUpTo(3), nodesUpTo(4), nodesUpTo(5)];

function checkTranscoder(name: string, value: unknown): Transcoder {
  if (!hasMethods(value, 'encode', 'decode'))
    throw wrongType(name, 'an object with encode and decode', value);
  return value as Transcoder;
}

const checkPaths = (name: string, value: unknown): string[] =>
  checkArray(name, typeof value === 'string' ? [value] : value).map((path) =>
    checkString(`each of ${name}`, path),
  );

export function requestOptions(given: unknown): CheckedRead {
  const options = checkOptions(given);
  const timeout = optional('timeout', options.timeout, checkTimeout);
  return {
    timeout: timeout && Math.ceil(timeout),
    transcoder: optional('transcoder', options.transcoder, checkTranscoder),
    parentSpan: options.parentSpan as CheckedRead['parentSpan'],
  };
}

export function readOptions(given: unknown): CheckedRead {
  const options = checkOptions(given);
  const checked = requestOptions(options);
  checked.withExpiry = optional('withExpiry', options.withExpiry, checkBoolean);
  checked.project = optional('project', options.project, checkPaths);
  return checked;
}

export function writeOptions(given: unknown): CheckedWrite {
  const options = checkOptions(given);
  const checked: CheckedWrite = requestOptions(options);
  checked.cas = optional('cas', options.cas, checkCas);
  checked.expiry = optional('expiry', options.expiry, checkExpiry);
  checked.preserveExpiry = optional('preserveExpiry', options.preserveExpiry, checkBoolean);

  const level = optional('durabilityLevel', options.durabilityLevel, checkLevel);
  checked.durabilityLevel =
    level && level !== 'none' ? (level as CheckedWrite['durabilityLevel']) : undefined;
  checked.durabilityPersistTo = optional('durabilityPersistTo', options.durabilityPersistTo, upTo5);
  const nodes = optional('persist_to', options.persist_to, upTo4);
  checked.persist_to = checked.durabilityPersistTo === undefined ? nodes : undefined;
  checked.durabilityReplicateTo =
    optional('durabilityReplicateTo', options.durabilityReplicateTo, upTo3) ??
    optional('replicate_to', options.replicate_to, upTo3);
  if (checked.durabilityLevel && (checked.persist_to || isPolled(checked))) {
    // The SDK would drop the level without a word.
    throw wrongType('durabilityLevel', 'left out when persisting or replicating to a number of nodes', level);
  }
  return checked;
}

export const isDurable = (options: CheckedWrite): boolean =>
  Boolean(options.durabilityLevel || options.persist_to) || isPolled(options);
