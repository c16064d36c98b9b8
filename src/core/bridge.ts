import type { Activity } from './activity';
import { checkFunction } from './input/checks';
import { StewardError } from './errors/classes';
import { addFrames, rethrowWithCaller } from './errors/stacks';
import { warn } from './log';
import { nextTurn } from './waiting';

/** An error as a callback gets it. */
export type CallbackError = (Error & { code?: number | string }) | null | undefined;

/** A Node-style callback. */
export type Callback<T> = (error: CallbackError, result: T) => void;

/** The end of a call in callback style: optional options, then the callback. */
export type Trailing<Options, Fn> =
  | [callback: Fn]
  | [options: Options | null | undefined, callback: Fn]
  // This allows nothing more. TypeScript holds a call without a callback against it, and so names the right mistake.
  | [options: Options & Fn];

/** How one outcome is presented in each style, where that is not simply the result. */
export interface Shape<T> {
  promise?: (result: T) => unknown;
  /** All the callback's arguments, the error's place included. */
  callback?: (result: T) => unknown[];
  /** The callback's arguments after an error. */
  afterError?: unknown[];
  /** What a call with a callback returns. */
  returns?: unknown;
  /** The position of an argument that is a function without being the callback. */
  ownFunction?: number;
}

function callBack(
  activity: Activity | undefined,
  callback: (...args: unknown[]) => unknown,
  args: unknown[],
): void {
  try {
    callback(...args);
  } catch (error) {
    // Programs for SDK 2 tear their own state down with `disconnect`, and their late callbacks then trip over that.
    if (activity?.isDraining)
      return warn('STEWARD_LATE_CALLBACK', `a callback threw during disconnect: ${String(error)}`, {
        cause: error,
      });
    // On a turn of its own, it is an uncaught exception and no rejection.
    nextTurn(() => {
      throw error;
    });
  }
}

/** Runs a public method in the style that its caller chose: returns a promise, or calls the callback in `args`. */
export function bridge<T>(
  /** That of the connection which the call uses, if it uses one. */
  activity: Activity | undefined,
  args: unknown[],
  /** How many parameters come before the callback. The caller may leave out the last of them. */
  parameterCount: number,
  run: (...args: unknown[]) => Promise<T>,
  shape: Shape<T> = {},
): unknown {
  const last = Math.min(
    parameterCount,
    args.findLastIndex((argument) => argument != null),
  );
  const hasCallback =
    last === parameterCount || (typeof args[last] === 'function' && last !== shape.ownFunction);
  const callback = hasCallback ? checkFunction('callback', args[last]) : undefined;
  // A function that stands where a required argument belongs may be a callback that came early, or a wrong
  // argument. We cannot tell which, so the outcome goes both to it and into a returned promise.
  const misplaced = last < parameterCount - 1;

  let outcome: Promise<T>;
  try {
    outcome = run(...(callback && !misplaced ? args.slice(0, last) : args));
  } catch (error) {
    outcome = Promise.reject(error);
  }
  if (!callback) return (shape.promise ? outcome.then(shape.promise) : outcome).catch(rethrowWithCaller);

  outcome.then(
    (result) => callBack(activity, callback, shape.callback?.(result) ?? [null, result]),
    (cause: unknown) => {
      addFrames(cause, []);
      callBack(activity, callback, [
        cause || new StewardError(`failed with ${String(cause)}`, { cause }),
        ...(shape.afterError ?? []),
      ]);
    },
  );
  return misplaced ? outcome : shape.returns;
}
