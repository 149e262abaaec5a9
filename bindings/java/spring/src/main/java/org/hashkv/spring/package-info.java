/** Spring's cache abstraction on hashkv. Start with {@link org.hashkv.spring.HashKVCacheManager}. */
package org.hashkv.spring;
