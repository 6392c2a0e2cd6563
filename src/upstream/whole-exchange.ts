import { UpstreamError } from './errors.ts';
import { Exchange } from './exchange.ts';
import { corruptBody, inflaterFor, inflateSmall } from './inflate.ts';

/** Collects the answer in memory, within one deadline and one size limit. */
export class WholeExchange extends Exchange<Buffer> {
  private chunks: Buffer[] = [];
  private size = 0;
  private readonly maxBytes = this.request.maxBytes ?? this.route.maxBytes;

  protected begin(): boolean {
    if (Number(this.headers['content-length']) > this.maxBytes) this.failAsTooLarge();
    return true;
  }

  onData(chunk: Buffer): boolean {
    this.size += chunk.length;
    if (this.size > this.maxBytes) this.failAsTooLarge();
    else this.chunks.push(chunk);
    return true;
  }

  onComplete(): void {
    const received = this.body();
    const small = inflateSmall(this.headers, received, this.maxBytes);
    const inflater = this.size > 0 && !small ? inflaterFor(this.headers) : undefined;
    if (!inflater) return this.finish(small ?? received);
    if (inflater instanceof Error) return this.fail(inflater);

    this.chunks = [];
    this.size = 0;
    inflater.on('data', (chunk: Buffer) => {
      this.onData(chunk);
      if (this.size > this.maxBytes) inflater.destroy();
    });
    inflater.on('end', () => this.finish(this.body())).on('error', () => this.fail(corruptBody()));
    inflater.end(received);
  }

  private body(): Buffer {
    return this.chunks.length === 1 ? this.chunks[0]! : Buffer.concat(this.chunks, this.size);
  }

  private finish(body: Buffer): void {
    clearTimeout(this.timer);
    this.resolve({ status: this.status, headers: this.headers, body });
  }

  private failAsTooLarge(): void {
    this.chunks = [];
    const limit = `limits.upstreamResponseBytes (${this.maxBytes})`;
    this.fail(new UpstreamError('too-large', `The FHIR server's answer is larger than ${limit}`));
  }
}
