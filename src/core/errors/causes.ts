/** Some of the SDK's messages, such as "ambiguous timeout", hide a cause that somebody has to fix. This names it. */
import { fields, guardrailOf, isDenied, isDurabilityImpossible, isUnknownCollection } from './classify';

function causeOf(error: unknown, collection: string): string | undefined {
  const guardrail = guardrailOf(error);
  if (guardrail) return `the server refused the write, because ${guardrail}`;
  if (isUnknownCollection(error))
    return `the collection ${JSON.stringify(collection)} does not exist, or this user has no access to it`;
  if (isDurabilityImpossible(error))
    return 'too few copies of the document are available; if that lasts, the bucket needs a rebalance, more nodes or fewer replicas';
  if (!isDenied(error)) return undefined;
  const detail = fields(error).cause?.enhanced_error_info?.context;
  const serverText = typeof detail === 'string' && detail ? ` (${detail})` : '';
  return `this user lacks a privilege on ${JSON.stringify(collection)}${serverText}`;
}

const causes = new WeakMap<object, string>();

/** Adds the cause to the error's message, if there is a known one. `collection` is the request's whole path. */
export function nameCause(error: unknown, collection: string): void {
  const cause = causeOf(error, collection);
  const own = fields(error);
  if (!cause || causes.has(own)) return;
  causes.set(own, cause);
  const before = String(own.message);
  // For a guardrail, the SDK has only "protocol_error", which would mislead.
  const message = guardrailOf(error) ? cause : `${before}: ${cause}`;
  own.message = message;
  // A logged error shows its stack, which has the message as it was.
  if (typeof own.stack === 'string') own.stack = own.stack.replace(before, () => message);
}

/** The cause that `nameCause` found for this error. */
export const namedCauseOf = (error: unknown): string | undefined => causes.get(fields(error));
