import testing from './testing.js';

export type { ServerOptions } from '../testing/options.js';
export type { TestServer } from '../testing/server.js';
export type { HttpHandler, HttpReply, HttpRequest } from '../testing/services/messages.js';
export type { Fault, FaultChooser, FaultEffect, FaultHandle } from '../testing/wire/faults.js';
export type { Operation } from '../testing/wire/protocol.js';
export type { Execution, Request, Stats } from '../testing/wire/traffic.js';
export const { startServer } = testing;
export default testing;
