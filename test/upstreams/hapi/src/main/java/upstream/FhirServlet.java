package upstream;

import ca.uhn.fhir.batch2.jobs.bulkmodify.reindex.ReindexProvider;
import ca.uhn.fhir.batch2.jobs.export.BulkDataExportProvider;
import ca.uhn.fhir.context.FhirContext;
import ca.uhn.fhir.context.FhirVersionEnum;
import ca.uhn.fhir.context.support.IValidationSupport;
import ca.uhn.fhir.jpa.api.config.JpaStorageSettings;
import ca.uhn.fhir.jpa.api.dao.IFhirSystemDao;
import ca.uhn.fhir.jpa.provider.DiffProvider;
import ca.uhn.fhir.jpa.provider.JpaCapabilityStatementProvider;
import ca.uhn.fhir.jpa.provider.JpaConformanceProviderDstu2;
import ca.uhn.fhir.jpa.provider.JpaSystemProvider;
import ca.uhn.fhir.jpa.provider.ValueSetOperationProvider;
import ca.uhn.fhir.jpa.provider.dstu3.JpaConformanceProviderDstu3;
import ca.uhn.fhir.jpa.search.DatabaseBackedPagingProvider;
import ca.uhn.fhir.rest.api.EncodingEnum;
import ca.uhn.fhir.rest.server.RestfulServer;
import ca.uhn.fhir.rest.server.interceptor.CorsInterceptor;
import ca.uhn.fhir.rest.server.interceptor.ResponseHighlighterInterceptor;
import ca.uhn.fhir.rest.server.provider.ResourceProviderFactory;
import ca.uhn.fhir.rest.server.util.ISearchParamRegistry;
import java.util.List;
import org.springframework.context.ApplicationContext;
import org.springframework.web.cors.CorsConfiguration;

/** HAPI's REST server with no security at all, and Bulk Data export switched on. */
final class FhirServlet {
  static RestfulServer create(ApplicationContext beans) {
    FhirContext fhir = beans.getBean(FhirContext.class);
    var server = new RestfulServer(fhir);
    server.registerProviders(beans.getBean(ResourceProviderFactory.class).createProviders());
    server.registerProvider(beans.getBean(JpaSystemProvider.class));
    server.registerProvider(beans.getBean(BulkDataExportProvider.class));
    server.registerProvider(beans.getBean(ValueSetOperationProvider.class));
    server.registerProvider(beans.getBean(ReindexProvider.class));
    if (fhir.getVersion().getVersion().isEqualOrNewerThan(FhirVersionEnum.R4)) {
      server.registerProvider(beans.getBean(DiffProvider.class));
    }
    server.setServerConformanceProvider(capabilities(server, beans));

    var paging = beans.getBean(DatabaseBackedPagingProvider.class);
    paging.setDefaultPageSize(20);
    paging.setMaximumPageSize(Integer.MAX_VALUE);
    server.setPagingProvider(paging);

    server.setDefaultResponseEncoding(EncodingEnum.JSON);
    server.setDefaultPrettyPrint(true);
    server.registerInterceptor(new ResponseHighlighterInterceptor());
    server.registerInterceptor(new CorsInterceptor(anyOrigin()));
    return server;
  }

  @SuppressWarnings({"unchecked", "rawtypes"})
  private static Object capabilities(RestfulServer server, ApplicationContext beans) {
    IFhirSystemDao system = beans.getBean(IFhirSystemDao.class);
    var settings = beans.getBean(JpaStorageSettings.class);
    var parameters = beans.getBean(ISearchParamRegistry.class);
    return switch (server.getFhirContext().getVersion().getVersion()) {
      case DSTU2 -> new JpaConformanceProviderDstu2(server, system, settings);
      case DSTU3 -> new JpaConformanceProviderDstu3(server, system, settings, parameters);
      default -> new JpaCapabilityStatementProvider(
          server, system, settings, parameters, beans.getBean(IValidationSupport.class));
    };
  }

  private static CorsConfiguration anyOrigin() {
    var cors = new CorsConfiguration();
    cors.addAllowedOriginPattern("*");
    cors.addAllowedHeader("*");
    cors.addAllowedMethod("*");
    cors.setExposedHeaders(List.of("Location", "Content-Location"));
    return cors;
  }
}
