import type { Collection } from 'couchbase';
import type { Encoded } from '../core/documents/encoding';
import type { CheckedRead, CheckedWrite } from '../core/input/options';
import { BlockedError } from '../core/errors/classes';
import { isMismatch } from '../core/errors/classify';
import { backoff, type Schedule } from '../core/retry';
import type { Repeat } from '../core/send';
import type { ReadResult, WriteResult } from './types';

/** Makes the SDK call, with options of its own to keep and on the collection that it is given. */
export type Run<T> = (options: CheckedWrite, collection: Collection) => Promise<T>;

/** The part of `Operations` that its own calls of several requests are built from. */
export interface Requests {
  send<T>(operation: string, key: string, repeat: Repeat, options: CheckedWrite, run: Run<T>): Promise<T>;
  retry<T>(
    operation: string,
    key: string,
    attempt: () => Promise<T>,
    schedule: Schedule,
    signal?: AbortSignal,
  ): Promise<T>;
  get<T>(key: string, options: CheckedRead): Promise<ReadResult<T>>;
  store(operation: 'replace', key: string, value: Encoded, options: CheckedWrite): Promise<WriteResult>;
}

const MAX_ATTEMPTS = 20;

/** Starts such a call again when the document has changed between two of its requests. */
export const afterMismatch: Schedule = (error, attempts) =>
  (isMismatch(error) || error instanceof BlockedError) && attempts < MAX_ATTEMPTS
    ? backoff(attempts, 1, 50)
    : undefined;
