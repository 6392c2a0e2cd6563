import { Readable, type Transform } from 'node:stream';
import { UpstreamError } from './errors.ts';
import { Exchange } from './exchange.ts';
import { corruptBody, inflaterFor } from './inflate.ts';

const BUFFER_BYTES = 64 * 1024;

/** Hands the body on as it comes, no faster than it is read. The deadline bounds each silence, not the whole. */
export class StreamedExchange extends Exchange<Readable> {
  private received: Readable | undefined;
  private paused = false;
  private complete = false;

  protected begin(resume: () => void): boolean {
    const hasBody = this.status !== 204 && this.status !== 304 && this.headers['content-length'] !== '0';
    const inflater = hasBody ? inflaterFor(this.headers) : undefined;
    if (inflater instanceof Error) {
      this.fail(inflater);
      return false;
    }
    this.timer.refresh();
    this.received = new Readable({
      highWaterMark: BUFFER_BYTES,
      read: () => {
        if (!this.paused || this.complete) return;
        this.paused = false;
        this.timer.refresh();
        resume();
      },
      destroy: (error, done) => {
        if (!this.complete) this.fail(error ?? new UpstreamError('broken', 'The download was abandoned'));
        done(error);
      },
    });
    const body = inflater ? inflated(this.received, inflater) : this.received;
    // The body can break before the caller has it. The error stays on the stream for `pipeline` or `for await`.
    body.on('error', () => undefined);
    this.resolve({ status: this.status, headers: this.headers, body });
    return true;
  }

  onData(chunk: Buffer): boolean {
    // After a pause undici flushes its parser with an empty chunk, which a Readable would take for "nothing more yet".
    if (chunk.length === 0) return true;
    this.timer.refresh();
    this.paused = !this.received!.push(chunk);
    return !this.paused;
  }

  onComplete(): void {
    this.complete = true;
    clearTimeout(this.timer);
    this.received!.push(null);
  }

  /** While the reader is behind, the silence is not the server's. */
  override onDeadline(): void {
    if (!this.paused) super.onDeadline();
  }

  protected override report(error: Error): void {
    if (this.received) this.received.destroy(error);
    else this.reject(error);
  }
}

function inflated(received: Readable, inflater: Transform): Readable {
  const body = new Readable({
    highWaterMark: BUFFER_BYTES,
    read: () => inflater.resume(),
    destroy: (error, done) => {
      received.destroy();
      inflater.destroy();
      done(error);
    },
  });
  received.on('error', (error) => body.destroy(error)).pipe(inflater);
  inflater.on('data', (chunk: Buffer) => body.push(chunk) || inflater.pause());
  inflater.on('end', () => body.push(null)).on('error', () => body.destroy(corruptBody()));
  return body;
}
