/**
 * Requests for views and design documents, made by plain HTTP. The SDK's own calls drop a reply's `errors`
 * and a design document's `options`, reorder the members of a key, and fail on a lone surrogate.
 */
import { DesignDocumentNotFoundError, InternalServerFailureError, InvalidArgumentError } from 'couchbase';
import { withCode, withServerText } from '../core/errors/legacy-codes';
import { checkString, outOfRange } from '../core/input/checks';
import { bucketOf, HTTP_TIMEOUT, httpRequest, timeoutOf, type HttpRequest } from '../core/sdk-internals';
import type { Operations } from '../driver/operations';

/** A name as one segment of a URL's path. */
export function pathSegment(name: string, value: unknown): string {
  const text = checkString(name, value);
  if (/^\.{0,2}$/.test(text) || !text.isWellFormed()) throw outOfRange(name, 'a name', text);
  return encodeURIComponent(text);
}

export const bucketSegment = ({ collection }: Operations): string =>
  encodeURIComponent(bucketOf(collection).name);

/**
 * The error that the SDK would give for this reply, plus the server's explanation and SDK 2's `responseBody`.
 */
function errorOf(status: number, body: string): Error {
  const cause = Object.assign(new Error(`the server answered with status ${status}`), { http_body: body });
  const Class =
    status === 404
      ? DesignDocumentNotFoundError
      : status === 400
        ? InvalidArgumentError
        : InternalServerFailureError;
  return Object.assign(withServerText(new Class(cause)), { responseBody: body });
}

/** Sends the request and returns the parsed reply. `kind` chooses the timeout. */
export async function requestJson<Reply>(
  { collection, timeouts, activity }: Operations,
  kind: 'view' | 'management',
  request: Omit<HttpRequest, 'timeout'>,
): Promise<Reply> {
  const timeout = timeouts[kind] || timeoutOf(collection, `${kind}Timeout`) || HTTP_TIMEOUT;
  try {
    const { status, body } = await activity.track(httpRequest(collection, { ...request, timeout }));
    if (status !== 200 && status !== 201) throw errorOf(status, body);
    try {
      return JSON.parse(body) as Reply;
    } catch {
      // A view's rows are streamed, so a failure can cut the reply short after its status has been sent.
      throw errorOf(status, body);
    }
  } catch (error) {
    throw withCode(error, 'view');
  }
}
