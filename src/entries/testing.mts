import testing from './testing.js';

export type { Fault, FaultChooser, FaultEffect, FaultHandle } from '../testing/faults.js';
export type { HttpHandler, HttpReply, HttpRequest } from '../testing/http.js';
export type { Operation } from '../testing/protocol.js';
export type { ServerOptions, TestServer } from '../testing/server.js';
export type { Execution, Request, Stats } from '../testing/traffic.js';
export const { startServer } = testing;
export default testing;
