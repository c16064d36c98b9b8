import type { Socket } from 'node:net';
import { execute } from './commands';
import { FAULT_REPLIES, type FaultEffect } from './faults';
import { encodeReply, FrameReader } from './framing';
import type { Node } from './node';
import {
  attempt,
  OPERATION_NAMES,
  Refusal,
  Status,
  type Frame,
  type Operation,
  type Reply,
} from './protocol';
import { decodeRequest, type DocumentRequest } from './request';
import { Session } from './session';
import type { Request } from './traffic';

const NO_FAULT: FaultEffect = {};

/** Carries one socket's frames to their commands and back, through faults and latency. */
export class Connection {
  readonly #reader = new FrameReader();
  readonly #session: Session;
  #replies: Buffer[] = [];
  /** Document requests that the next flush ends. */
  #finished = 0;

  constructor(
    private readonly socket: Socket,
    private readonly node: Node,
    private readonly after: (milliseconds: number, action: () => void) => void,
  ) {
    this.#session = new Session(node);
    socket.setNoDelay(true);
    socket.on('error', () => socket.destroy());
    socket.on('data', (chunk) => this.#receive(chunk));
  }

  #receive(chunk: Buffer): void {
    let frames: Frame[];
    try {
      frames = this.#reader.read(chunk);
    } catch {
      this.socket.destroy();
      return;
    }
    for (const frame of frames) {
      if (this.socket.destroyed) break;
      const op = (OPERATION_NAMES as Record<number, Operation>)[frame.opcode];
      if (op) this.#admit(op, frame);
      else
        this.#replies.push(
          encodeReply(
            frame,
            contain(() => this.#session.handle(frame)),
          ),
        );
    }
    this.#flush();
  }

  #admit(op: Operation, frame: Frame): void {
    let decoded: DocumentRequest;
    try {
      this.#session.requireBucket();
      decoded = decodeRequest(op, frame, this.#session.hasCollections);
    } catch (error) {
      this.#replies.push(encodeReply(frame, error instanceof Refusal ? error : { status: Status.invalid }));
      return;
    }
    const { key, durabilityLevel = 0 } = decoded;
    const request = {
      op,
      key,
      value: frame.value,
      cas: frame.cas,
      durabilityLevel,
      client: this.#session.client,
    };
    this.node.traffic.arrived(op);
    const effect = this.node.faults.effectOn(request) ?? NO_FAULT;
    if (effect.delay === undefined) return this.#serve(decoded, request, effect);

    // A held request runs even if its sender has gone, as one in the network would.
    const resume = (): void => {
      this.#serve(decoded, request, effect);
      this.#flush();
    };
    if (typeof effect.delay === 'number') this.after(effect.delay, resume);
    else effect.delay.then(resume, resume);
  }

  #serve(decoded: DocumentRequest, request: Request, effect: FaultEffect): void {
    this.#finished++;
    if (effect.lose === 'request') return;
    if (effect.disconnect && effect.disconnect !== 'after') return void this.socket.destroy();
    const reply = effect.reply ? { status: FAULT_REPLIES[effect.reply] } : this.#run(decoded, request);
    if (effect.disconnect) this.socket.destroy();
    if (effect.lose === 'reply') return;
    this.#replies.push(encodeReply(decoded.frame, effect.omitCas ? { ...reply, cas: 0n } : reply));
  }

  #run(decoded: DocumentRequest, request: Request): Reply {
    const { bucket, traffic } = this.node;
    const run = (): Reply => contain(() => execute(bucket, decoded));
    if (traffic.observers.size === 0) return run();
    const casBefore = bucket.find(decoded)?.cas;
    const reply = run();
    const execution = {
      request,
      ok: reply.status === Status.ok,
      casBefore,
      casAfter: bucket.find(decoded)?.cas,
    };
    for (const observe of traffic.observers) observe(execution);
    return reply;
  }

  /** One write, and at most one timer, for all the requests of a chunk. */
  #flush(): void {
    const replies = this.#replies;
    const finished = this.#finished;
    this.#replies = [];
    this.#finished = 0;
    const send = (): void => {
      this.node.traffic.left(finished);
      if (replies.length && !this.socket.destroyed) this.socket.write(Buffer.concat(replies));
    };
    if (this.node.latency && finished) this.after(this.node.latency, send);
    else send();
  }
}

/** Whatever a client sends, it must not bring down the process that hosts the server. */
function contain(command: () => Reply): Reply {
  try {
    return attempt(command);
  } catch {
    return { status: Status.internal };
  }
}
