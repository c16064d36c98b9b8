import testing from './testing.js';

export type { Fault, FaultChooser, FaultEffect, FaultHandle } from '../testing/wire/faults.js';
export type { HttpHandler, HttpReply, HttpRequest } from '../testing/services/http.js';
export type { Operation } from '../testing/wire/protocol.js';
export type { ServerOptions, TestServer } from '../testing/server.js';
export type { Execution, Request, Stats } from '../testing/wire/traffic.js';
export const { startServer } = testing;
export default testing;
