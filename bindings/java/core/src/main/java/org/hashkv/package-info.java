/**
 * An embedded, crash-safe key-value store. Start at {@link org.hashkv.HashKV}.
 *
 * <p>These rules hold throughout the package:
 * <ul>
 *   <li>A failure of the store is an unchecked {@link org.hashkv.HashKVException}, with a subclass for each cause.
 *   <li>A {@code null} argument throws {@link java.lang.NullPointerException} unless it is given a meaning.
 *   <li>Every object is safe to use from many threads, virtual ones included, and none is tied to a thread.
 *       Interrupting a thread has no effect on the store. It only ends a wait for {@link org.hashkv.Changes}.
 *   <li>{@code close()} may be called twice, and while other threads are in a call: they finish or get a
 *       {@link org.hashkv.ClosedException}. What is never closed is released after it becomes unreachable.
 *   <li>The records are results, to be read through their accessors. Their constructors are not part of the API.
 *       Later versions keep the same components, so record patterns keep working. They may add accessors that are not
 *       components, which record patterns, {@code equals} and {@code toString} leave out.
 *   <li>An enum may gain constants in a later version.
 * </ul>
 */
package org.hashkv;
