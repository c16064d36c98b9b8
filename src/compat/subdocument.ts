/** Sub-document requests from SDK 4 specs. The builders and the data structures go through here. */
import { StoreSemantics, type LookupInSpec, type MutateInSpec } from 'couchbase';
import {
  checkArray,
  checkBoolean,
  checkOptions,
  oneOf,
  optional,
  outOfRange,
  wrongType,
} from '../core/input/checks';
import { type CodedError } from '../core/errors/classes';
import { withCode } from '../core/errors/legacy-codes';
import { refuseGuard } from '../core/input/options';
import { isSpec, type Cas } from '../core/sdk-internals';
import type { Operations } from '../driver/operations';
import type { WriteOptions, WriteResult } from '../driver/types';

export interface MutateInOptions extends WriteOptions {
  /** Create the document if it is missing. Default: `false`. */
  upsert?: boolean | undefined;
  /** Create the document, and fail with code 12 if it exists. Default: `false`. */
  insert?: boolean | undefined;
  /** SDK 4's option for `upsert` and `insert`. */
  storeSemantics?: StoreSemantics | undefined;
}

/** One spec's outcome. */
export interface PathResult {
  value?: unknown;
  error?: CodedError | null | undefined;
}

export interface LookupInResult {
  key: string;
  cas: Cas;
  /** In the order of the specs. */
  content: PathResult[];
}

export interface MutateInResult extends LookupInResult, WriteResult {}

const checkSemantics = oneOf(StoreSemantics.Replace, StoreSemantics.Upsert, StoreSemantics.Insert);

function checkSpecs<Spec>(given: unknown, kind: 'lookup' | 'mutation'): Spec[] {
  const specs = [...checkArray('specs', given)];
  if (specs.length < 1 || specs.length > 16) throw outOfRange('the number of specs', '1 to 16', specs.length);
  for (const spec of specs) {
    if (!isSpec(spec, kind))
      throw wrongType('each spec', kind === 'lookup' ? 'a LookupInSpec' : 'a MutateInSpec', spec);
  }
  return specs as Spec[];
}

function semanticsOf(given: unknown): StoreSemantics {
  const options = checkOptions(given);
  if (optional('insert', options.insert, checkBoolean)) return StoreSemantics.Insert;
  if (optional('upsert', options.upsert ?? options.upsertDocument, checkBoolean))
    return StoreSemantics.Upsert;
  return optional('storeSemantics', options.storeSemantics, checkSemantics) ?? StoreSemantics.Replace;
}

export async function lookupIn(
  operations: Operations,
  givenKey: unknown,
  given: unknown,
  options: unknown,
): Promise<LookupInResult> {
  const key = operations.key(givenKey);
  const specs = checkSpecs<LookupInSpec>(given, 'lookup');
  const { cas, content } = await operations.send(
    'lookupIn',
    key,
    'read',
    operations.requestOptions(options),
    (sdkOptions, collection) => collection.lookupIn(key, specs, sdkOptions),
  );
  for (const { error } of content) withCode(error, 'lookupIn');
  return { key, cas, content };
}

export async function mutateIn(
  operations: Operations,
  givenKey: unknown,
  given: unknown,
  options: unknown,
): Promise<MutateInResult> {
  const key = operations.key(givenKey);
  const specs = checkSpecs<MutateInSpec>(given, 'mutation');
  const checked = operations.writeOptions(options);
  const asked = semanticsOf(options);
  if (asked === StoreSemantics.Insert) refuseGuard(checked.cas, 'an insert');
  // As for whole documents, an upsert with a CAS is a replace.
  const storeSemantics = checked.cas && asked === StoreSemantics.Upsert ? StoreSemantics.Replace : asked;
  const repeat = checked.cas ? 'guarded' : 'never';
  const { cas, token, content } = await operations.send(
    'mutateIn',
    key,
    repeat,
    checked,
    (sdkOptions, collection) => collection.mutateIn(key, specs, { ...sdkOptions, storeSemantics }),
  );
  return { key, cas, token, content };
}
