/** Errors are made on the SDK's ticks and our timers, where the stack holds nothing of the caller's. */
import { isInputError } from '../input/checks';
import { StewardError } from './classes';

/** What users throw, and the reasons of their signals, are left as they are. */
const isOurs = (error: unknown): error is Error =>
  error instanceof StewardError ||
  isInputError(error) ||
  (typeof error === 'object' &&
    error !== null &&
    ('ctxtype' in error || ('context' in error && 'cause' in error)));

/** The functions that await the promise whose handler is running. V8 adds those to any stack that is taken there. */
export function awaitingFrames(): string[] {
  const holder: { stack?: string } = {};
  Error.captureStackTrace(holder, awaitingFrames);
  return String(holder.stack).split('\n').slice(1);
}

export function addFrames(error: unknown, frames: string[]): void {
  if (!isOurs(error)) return;
  const stack = error.stack ?? `${error.name}: ${error.message}`;
  // Several calls can fail with one error.
  Reflect.set(error, 'stack', [stack, ...frames.filter((frame) => !stack.includes(frame))].join('\n'));
}

/** A rejection handler that puts the caller on the error's stack. */
export function rethrowWithCaller(error: unknown): never {
  addFrames(error, awaitingFrames());
  throw error;
}
