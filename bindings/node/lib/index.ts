export { Cache } from "./cache.js";
export {
  DebeziumFeed,
  type DebeziumFeedOptions,
  KafkaFeed,
  type KafkaFeedOptions,
} from "./debezium.js";
export {
  FeedError,
  LimitError,
  TransactionError,
  UnknownTableError,
  UnstaleError,
} from "./errors.js";
export {
  type Feed,
  PostgresFeed,
  type PostgresFeedOptions,
  RedisFeed,
  type RedisFeedOptions,
} from "./feed.js";
export { type KeyPart, row, type Tag, table } from "./tags.js";
export type { Savepoint, Transaction, TransactionView } from "./transaction.js";
export type {
  CachedFunction,
  CachedOptions,
  CacheOptions,
  EntryOptions,
  Explanation,
  Invalidation,
  LoadOptions,
  Stats,
  Tags,
  TransactionOptions,
} from "./types.js";
export { dependsOn, type Ticket } from "./view.js";
