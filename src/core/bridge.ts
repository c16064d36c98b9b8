import type { Activity } from './activity';
import { checkFunction } from './input/checks';
import { StewardError } from './errors/classes';
import { addFrames, rethrowWithCaller } from './errors/stacks';
import { warn } from './log';
import { nextTurn } from './waiting';

/** The first argument of a callback: the error, or `null` on success. */
export type CallbackError = (Error & { code?: number | string }) | null | undefined;

/** A Node-style callback. */
export type Callback<T> = (error: CallbackError, result: T) => void;

/**
 * The last arguments of a call in callback style: the options, which may be left out, and then the callback.
 */
export type Trailing<Options, Fn> =
  | [callback: Fn]
  | [options: Options | null | undefined, callback: Fn]
  // No real argument matches this case. It makes TypeScript report the wrong option in a call without a
  // callback, instead of reporting a missing callback.
  | [options: Options & Fn];

/** How a method presents its outcome as a promise and as a callback, if that is not simply the result. */
export interface Shape<T> {
  promise?: (result: T) => unknown;
  /** Gives all the callback's arguments on success, starting with the `null` error. */
  callback?: (result: T) => unknown[];
  /** The arguments that follow the error on failure. */
  afterError?: unknown[];
  /** What the method returns when it is given a callback. */
  returns?: unknown;
  /** The position of a parameter that takes a function but is not the callback, such as a transform. */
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
    // Programs written for SDK 2 often tear down their own state when they call `disconnect`. A callback that
    // arrives afterwards then throws, which should not crash a process that is shutting down.
    if (activity?.isDraining)
      return warn('STEWARD_LATE_CALLBACK', `a callback threw during disconnect: ${String(error)}`, {
        cause: error,
      });
    // Thrown outside the promise chain, so that it is an uncaught exception and not an unhandled rejection.
    nextTurn(() => {
      throw error;
    });
  }
}

/**
 * Runs a public method in the style that its caller chose. If `args` ends with a callback, the outcome goes
 * to that. Otherwise this returns a promise.
 */
export function bridge<T>(
  /** The activity of the connection that the call uses, if it uses one. */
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
  // A function in the place of a required argument is either a callback that came too early or a wrong
  // argument. We cannot tell which, so we pass the outcome to the function and also return it as a promise.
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
