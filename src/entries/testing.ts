import type * as faults from '../testing/wire/faults';
import type * as http from '../testing/services/http';
import type * as protocol from '../testing/wire/protocol';
import type * as traffic from '../testing/wire/traffic';
import * as server from '../testing/server';

const testing = { startServer: server.startServer };

declare namespace testing {
  export type Fault = faults.Fault;
  export type FaultChooser = faults.FaultChooser;
  export type FaultEffect = faults.FaultEffect;
  export type FaultHandle = faults.FaultHandle;
  export type HttpHandler = http.HttpHandler;
  export type HttpReply = http.HttpReply;
  export type HttpRequest = http.HttpRequest;
  export type Operation = protocol.Operation;
  export type ServerOptions = server.ServerOptions;
  export type TestServer = server.TestServer;
  export type Execution = traffic.Execution;
  export type Request = traffic.Request;
  export type Stats = traffic.Stats;
}

export = testing;
