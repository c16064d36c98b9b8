/** An HTTP request as it arrived. */
export interface HttpRequest {
  method: string;
  /** Still percent-encoded, without the query string. */
  path: string;
  /** The query string, decoded. */
  query: Record<string, string>;
  /** The JSON body or the form; empty if there is neither. */
  body: Record<string, unknown>;
}

export interface HttpReply {
  /** Default: 200. */
  status?: number | undefined;
  /** Sent as JSON. */
  body: unknown;
}

/** Answers a request, or returns `undefined` to leave it to the server. */
export type HttpHandler = (request: HttpRequest) => HttpReply | undefined | Promise<HttpReply | undefined>;

export const failure = (status: number, error: string, reason: string): HttpReply => ({
  status,
  body: { error, reason },
});

/** Never a 404, which the SDK would report as a missing bucket, user or index. */
export const unsupported = (what: string): HttpReply =>
  failure(501, 'not_implemented', `The test server does not support ${what}; answer it with onHttp().`);

/** The reply with which the management port refuses a change. */
export const refusal = (status: number, message: string): HttpReply => ({
  status,
  body: { errors: { _: message } },
});
